// One vector times many stored lines. With a single row there is nothing to reuse, so packing would only add traffic.
#pragma once

#include "isa/formats.h"

namespace trencadis {
namespace {

// Far enough ahead to cover the latency of memory, and across the page ends where the hardware prefetcher stops.
constexpr size_t kPrefetchBytes = 2048;

template <class Codes, class Decode>
INLINE float DotLine(const float* x, const char* line, size_t n, Decode decode) {
  constexpr size_t kSize = sizeof(Codes) / kLanes, kChains = 4;
  Floats sums[kChains] = {};
  size_t i = 0;
  for (; i + kChains * kLanes <= n; i += kChains * kLanes) {
#pragma GCC unroll 4
    for (size_t chain = 0; chain < kChains; chain++) {
      const char* from = line + (i + chain * kLanes) * kSize;
      if (chain * sizeof(Codes) % 64 == 0) __builtin_prefetch(from + kPrefetchBytes);
      sums[chain] += Load(x + i + chain * kLanes, Whole{}) * decode(LoadAs<Codes>(from, Whole{}));
    }
  }
  ForEachVector(n - i, [&](size_t at, auto part) {
    sums[0] += Load(x + i + at, part) * decode(LoadAs<Codes>(line + (i + at) * kSize, part));
  });
  return SumOf((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

// E4M3 over 256, in three steps. It takes the NaN code for a number, so lines are searched for that separately.
INLINE Floats DecodeFiniteE4M3(Bytes bytes) { return DecodeFloat16((SignExtendToShorts(bytes) << 7) & 0xbfff); }

INLINE bool HoldsE4M3Nan(const char* line, size_t n) {
  using Wide = uint8_t __attribute__((vector_size(sizeof(Floats))));
  Wide largest{};
  size_t i = 0;
  for (; i + sizeof(Wide) <= n; i += sizeof(Wide)) {
    const Wide codes = (Wide)Load(line + i, Whole{}) & 0x7f;
    largest = codes > largest ? codes : largest;
  }
  const auto either = [](Floats a, Floats b) { return (Floats)((Bits)a | (Bits)b); };
  bool isFound = Fold(Truth((((Bits)largest + 0x01010101u) & 0x80808080u) != 0), either) != 0;
  for (; i < n; i++) isFound |= (line[i] & 0x7f) == 0x7f;
  return isFound;
}

void DotLines(const float* x, size_t n, const void* lines, Type type, size_t stride, size_t count, float* y) {
  const char* first = static_cast<const char*>(lines);
  const size_t step = stride * SizeOf(type);
  const auto each = [&](auto codes, auto decode) {
    for (size_t i = 0; i < count; i++) y[i] = DotLine<decltype(codes)>(x, first + i * step, n, decode);
  };
  if (type == Type::kFloat32) return each(Floats{}, [](Floats v) { return v; });
  if (type == Type::kBfloat16) return each(Shorts{}, [](Shorts v) { return (Floats)(Extend(v) << 16); });
  if (type == Type::kFloat16) return each(Shorts{}, [](Shorts v) { return DecodeFloat16(v); });
  if (type == Type::kE5M2) return each(Bytes{}, [](Bytes v) { return DecodeFp8<Type::kE5M2>(v); });
  each(Bytes{}, [](Bytes v) { return DecodeFiniteE4M3(v); });
  const bool mayHoldNan = stride != n || HoldsE4M3Nan(first, count * n);
  for (size_t i = 0; i < count; i++)
    y[i] = mayHoldNan && HoldsE4M3Nan(first + i * step, n) ? __builtin_nanf("") : y[i] * 256;
}

}  // namespace
}  // namespace trencadis
