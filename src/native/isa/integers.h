// Quantization to int8 on the way into the GEMM's words, and the way back from integer sums.
#pragma once

#include "isa/formats.h"
#include "isa/shuffles.h"

namespace trencadis {
namespace {

// Reads float32 values, or bfloat16 ones.
template <class Element, class Part>
INLINE Floats LoadWide(const Element* from, Part part) {
  if constexpr (sizeof(Element) == sizeof(float)) return Load(from, part);
  return (Floats)(Extend(LoadAs<Shorts>(from, part)) << 16);
}

#if defined(__AVX512F__)
INLINE Bits NearestIntegers(Floats x) { return (Bits)_mm512_cvtps_epi32(x); }
#elif defined(__AVX2__)
INLINE Bits NearestIntegers(Floats x) { return (Bits)_mm256_cvtps_epi32(x); }
#else
// The bound also keeps the compiler from fusing the caller's multiplication with this addition, which rounds otherwise.
INLINE Bits NearestIntegers(Floats x) { return (Bits)(AtMost(x, 127) + 0x1.8p23f) - (Bits)Splat(0x1.8p23f); }
#endif

// Rounds scaled(0) to scaled(kCount - 1) and joins them, lane by lane, into words.
template <size_t kCount, class Scaled>
INLINE Floats JoinIntegers(bool isOffset, Scaled scaled) {
  // With the top bit of its field added, no value is negative, so none borrows from its neighbour.
  constexpr Word kTopBits = kCount == 4 ? 0x80808080 : 0x80008000;
  Bits word = Bits{} + kTopBits;
#pragma GCC unroll 4
  for (size_t i = 0; i < kCount; i++) word += NearestIntegers(scaled(i)) << (32 / kCount * i);
  return (Floats)(word ^ (isOffset ? 0 : kTopBits));
}

template <class Body>
INLINE void ForLayout(Type type, size_t perWord, Body body) {
  struct Four {
    char values[4];
  };
  struct Two {
    char values[2];
  };
  if (type == Type::kFloat32) return perWord == 4 ? body(float{}, Four{}) : body(float{}, Two{});
  return perWord == 4 ? body(uint16_t{}, Four{}) : body(uint16_t{}, Two{});
}

template <class Element>
INLINE float AmaxOf(const Element* x, size_t n) {
  Floats amax{};
  ForEachVector(n, [&](size_t i, auto part) { amax = LargerMagnitude(amax, LoadWide(x + i, part)); });
  return Fold(amax, [](Floats a, Floats b) { return LargerMagnitude(a, b); });
}

float QuantizeAlongLine(const void* line, Type type, size_t n, IntegerWords format, Word* y) {
  float scale = 0;
  ForLayout(type, format.perWord, [&](auto element, auto count) {
    constexpr size_t kCount = sizeof count, kValues = kCount * kIntegerGroup;
    const auto* x = static_cast<const decltype(element)*>(line);
    scale = Int8Scale(AmaxOf(x, n));
    const float inverse = InverseOfInt8Scale(scale);
    const auto quantizeGroup = [&](const decltype(element)* from, Word* to) {
      for (size_t lane = 0; lane < kIntegerGroup; lane += kLanes) {
        const auto scaled = [&](size_t i) { return LoadWide(from + i * kIntegerGroup + lane, Whole{}) * inverse; };
        Store(to + lane, JoinIntegers<kCount>(format.isOffset, scaled), Whole{});
      }
    };
    size_t done = 0;
    for (; done + kValues <= n; done += kValues) quantizeGroup(x + done, y + done / kCount);
    if (done == n) return;
    decltype(element) padded[kValues] = {};
    __builtin_memcpy(padded, x + done, (n - done) * sizeof element);
    quantizeGroup(padded, y + done / kCount);
  });
  return scale;
}

void RaiseToMagnitudes(const void* line, Type type, size_t n, float* amax) {
  const auto raise = [=](auto* x) {
    ForEachVector(n, [=](size_t i, auto part) {
      Store(amax + i, LargerMagnitude(Load(amax + i, part), LoadWide(x + i, part)), part);
    });
  };
  type == Type::kFloat32 ? raise(static_cast<const float*>(line)) : raise(static_cast<const uint16_t*>(line));
}

void QuantizeAcrossLines(const void* const* lines, Type type, const float* inverses, size_t n, IntegerWords format,
                         Word* y, size_t width, size_t stride) {
  ForLayout(type, format.perWord, [&](auto element, auto count) {
    const decltype(element)* x[sizeof count];
    for (size_t i = 0; i < sizeof count; i++) x[i] = static_cast<const decltype(element)*>(lines[i]);
    Spread(n, y, width, stride, [&](size_t at, auto part) {
      const Floats inverse = Load(inverses + at, part);
      return JoinIntegers<sizeof count>(format.isOffset, [&](size_t i) { return LoadWide(x[i] + at, part) * inverse; });
    });
  });
}

void ScaleIntegerSums(float* sums, size_t stride, size_t rows, size_t n, const float* offsets, const float* scales) {
  ForEachVector(n, [=](size_t i, auto part) {
    const Bits offset = (Bits)Load(offsets + i, part);
    const Floats scale = Load(scales + i, part);
    for (float* at = sums + i; at < sums + rows * stride; at += stride)
      Store(at, __builtin_convertvector((Ints)((Bits)Load(at, part) - offset), Floats) * scale, part);
  });
}

}  // namespace
}  // namespace trencadis
