// Depthwise convolution and pooling. Each takes a vector of channels through many pixels.
#pragma once

#include "isa/activations.h"

namespace trencadis {
namespace {

template <size_t kPixels>
void SumTapsOf(const PixelRun& given, const float* source, const float* filter, float* target) {
  const PixelRun run = given;
  ForEachVector(run.channels, [=](size_t c, auto part) {
    Floats sums[kPixels] = {};
    for (size_t tap = 0; tap < run.tapCount; tap++) {
      const Floats weights = Load(filter + run.taps[tap].weights + c, part);
      const float* from = source + run.taps[tap].source + c;
#pragma GCC unroll 8
      for (size_t i = 0; i < kPixels; i++) sums[i] += Load(from + i * run.sourceStep, part) * weights;
    }
#pragma GCC unroll 8
    for (size_t i = 0; i < kPixels; i++) Store(target + i * run.targetStep + c, sums[i], part);
  });
}

void SumTaps(const PixelRun& run, const float* source, const float* filter, float* target) {
  for (size_t done = 0, count; done < run.pixels; done += count) {
    const size_t left = run.pixels - done;
    count = left >= 8 ? 8 : (left >= 4 ? 4 : 1);
    const auto sum = count == 8 ? SumTapsOf<8> : (count == 4 ? SumTapsOf<4> : SumTapsOf<1>);
    sum(run, source + done * run.sourceStep, filter, target + done * run.targetStep);
  }
}

template <size_t kTaps>
void AddGradientsOf(const PixelRun& given, const Tap* taps, const float* source, const float* dTarget, float* dFilter) {
  const PixelRun run = given;
  ForEachVector(run.channels, [=](size_t c, auto part) {
    Floats sums[kTaps] = {};
    for (size_t pixel = 0; pixel < run.pixels; pixel++) {
      const Floats gradient = Load(dTarget + pixel * run.targetStep + c, part);
      const float* from = source + pixel * run.sourceStep + c;
#pragma GCC unroll 9
      for (size_t i = 0; i < kTaps; i++) sums[i] += Load(from + taps[i].source, part) * gradient;
    }
#pragma GCC unroll 9
    for (size_t i = 0; i < kTaps; i++) AddTo(dFilter + taps[i].weights + c, sums[i], part);
  });
}

void AddTapGradients(const PixelRun& run, const float* source, const float* dTarget, float* dFilter) {
  for (size_t done = 0, count; done < run.tapCount; done += count) {
    const size_t left = run.tapCount - done;
    count = left >= 9 ? 9 : (left >= 4 ? 4 : 1);
    const auto add = count == 9 ? AddGradientsOf<9> : (count == 4 ? AddGradientsOf<4> : AddGradientsOf<1>);
    add(run, run.taps + done, source, dTarget, dFilter);
  }
}

template <class Body>
INLINE void ForEachPixel(const PoolWindow& window, size_t channel, Body body) {
  for (size_t row = 0; row < window.rows; row++) {
    for (size_t column = 0; column < window.columns; column++)
      body(row * window.rowStride + column * window.channels + channel);
  }
}

template <class Part>
INLINE Floats Largest(const PoolWindow& window, size_t channel, Part part, const float* x) {
  Floats largest = Splat(-kInfinity);
  ForEachPixel(window, channel, [&](size_t at) {
    const Floats v = Load(x + at, part);
    largest = v > largest ? v : largest;
  });
  return largest;
}

void MaxPool(const PoolWindow& given, const float* x, float* y) {
  const PoolWindow window = given;
  ForEachVector(window.channels, [&](size_t c, auto part) { Store(y + c, Largest(window, c, part, x), part); });
}

void MaxPoolGradient(const PoolWindow& given, const float* x, const float* dy, float* dx) {
  const PoolWindow window = given;
  ForEachVector(window.channels, [&](size_t c, auto part) {
    const Floats largest = Largest(window, c, part, x);
    Floats unrouted = Load(dy + c, part);
    ForEachPixel(window, c, [&](size_t at) {
      const Floats v = Load(x + at, part);
      AddTo(dx + at, v == largest ? unrouted : Floats{}, part);
      unrouted = v == largest ? Floats{} : unrouted;
    });
  });
}

INLINE float ShareOfPixel(const PoolWindow& window) {
  const size_t count = window.rows * window.columns;
  return count > 0 ? 1 / static_cast<float>(count) : 0;
}

void AveragePool(const PoolWindow& given, const float* x, float* y) {
  const PoolWindow window = given;
  const float share = ShareOfPixel(window);
  ForEachVector(window.channels, [&](size_t c, auto part) {
    Floats sum{};
    ForEachPixel(window, c, [&](size_t at) { sum += Load(x + at, part); });
    Store(y + c, sum * share, part);
  });
}

void AveragePoolGradient(const PoolWindow& given, const float* dy, float* dx) {
  const PoolWindow window = given;
  const float share = ShareOfPixel(window);
  ForEachVector(window.channels, [&](size_t c, auto part) {
    const Floats gradient = Load(dy + c, part) * share;
    ForEachPixel(window, c, [&](size_t at) { AddTo(dx + at, gradient, part); });
  });
}

}  // namespace
}  // namespace trencadis
