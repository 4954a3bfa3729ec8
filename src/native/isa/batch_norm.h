// The passes of batch normalization. They are bound by memory, so they read and write bfloat16 as it is stored.
#pragma once

#include "isa/activations.h"
#include "isa/formats.h"

namespace trencadis {
namespace {

struct AsFloat32 {
  template <class Part>
  INLINE Floats Read(const void* x, size_t at, Part part) {
    return Load(static_cast<const float*>(x) + at, part);
  }
  template <class Part>
  INLINE void Write(void* y, size_t at, Floats v, Part part) {
    Store(static_cast<float*>(y) + at, v, part);
  }
  template <class Part>
  INLINE void WriteExact(void* y, size_t at, Floats v, Part part) {
    Write(y, at, v, part);
  }
};

struct AsBfloat16 {
  template <class Part>
  INLINE Floats Read(const void* x, size_t at, Part part) {
    return (Floats)(Extend(LoadAs<Shorts>(static_cast<const uint16_t*>(x) + at, part)) << 16);
  }
  template <class Part>
  INLINE void Write(void* y, size_t at, Floats v, Part part) {
    WriteExact(y, at, (Floats)RoundToBfloat16(v), part);
  }
  // For values that need no rounding.
  template <class Part>
  INLINE void WriteExact(void* y, size_t at, Floats v, Part part) {
    Store(static_cast<uint16_t*>(y) + at, ToShorts((Bits)v >> 16), part);
  }
};

// Runs body(storage, first channel, part) for each vector of channels.
template <class Body>
INLINE void ForEachColumn(ChannelBlock block, Body body) {
  if (block.isBfloat16) return ForEachVector(block.channels, [=](size_t c, auto part) { body(AsBfloat16{}, c, part); });
  ForEachVector(block.channels, [=](size_t c, auto part) { body(AsFloat32{}, c, part); });
}

void AddDeviations(ChannelBlock block, const void* x, const float* center, float* sums, float* squares) {
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const Floats middle = Load(center + c, part);
    Floats sum{}, square{};
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats deviation = storage.Read(x, at, part) - middle;
      sum += deviation, square += deviation * deviation;
    }
    AddTo(sums + c, sum, part), AddTo(squares + c, square, part);
  });
}

INLINE float CeilingOf(Activation activation) { return activation == Activation::kRelu6 ? 6 : kInfinity; }

void ScaleChannels(ChannelBlock block, const void* x, const float* mean, const float* scale, const float* bias,
                   const void* residual, Activation activation, void* y) {
  const float low = activation == Activation::kLinear ? -kInfinity : 0, high = CeilingOf(activation);
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const Floats middle = Load(mean + c, part), factor = Load(scale + c, part), offset = Load(bias + c, part);
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats v = (storage.Read(x, at, part) - middle) * factor + offset;
      storage.Write(y, at, AtMost(AtLeast(residual ? v + storage.Read(residual, at, part) : v, low), high), part);
    }
  });
}

template <class Storage, class Part>
INLINE Floats ReadGradient(Storage storage, const Rectified& from, size_t at, Part part) {
  const Floats dy = storage.Read(from.dy, at, part);
  if (!from.y) return dy;
  const Floats y = storage.Read(from.y, at, part);
  return y <= 0.0f ? Floats{} : (y >= CeilingOf(from.activation) ? Floats{} : dy);
}

void AddChannelGradients(ChannelBlock block, const void* x, const float* mean, const Rectified& given, void* kept,
                         float* sums, float* products) {
  const Rectified from = given;
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const Floats middle = Load(mean + c, part);
    Floats sum{}, product{};
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats gradient = ReadGradient(storage, from, at, part);
      sum += gradient, product += gradient * (storage.Read(x, at, part) - middle);
      if (kept) storage.WriteExact(kept, at, gradient, part);
    }
    AddTo(sums + c, sum, part), AddTo(products + c, product, part);
  });
}

void ChannelInputGradient(ChannelBlock block, const void* x, const float* mean, const Rectified& given,
                          const float* scale, const float* slope, const float* shift, void* dx) {
  const Rectified from = given;
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const Floats middle = Load(mean + c, part), a = Load(scale + c, part), b = Load(slope + c, part);
    const Floats offset = Load(shift + c, part);
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats throughStatistics = (storage.Read(x, at, part) - middle) * b + offset;
      storage.Write(dx, at, ReadGradient(storage, from, at, part) * a + throughStatistics, part);
    }
  });
}

}  // namespace
}  // namespace trencadis
