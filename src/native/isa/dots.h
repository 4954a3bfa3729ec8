// One vector times many stored lines. With a single row there is nothing to reuse, so packing would only add traffic.
#pragma once

#include "isa/formats.h"
#include "isa/lane_sums.h"

namespace trencadis {
namespace {

// Far enough ahead to cover the latency of memory, and across the page ends where the hardware prefetcher stops.
constexpr size_t kPrefetchBytes = 2048;

template <class Codes, class Decode>
INLINE Floats DotLine(const float* x, const char* line, size_t n, Decode decode) {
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
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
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

// Runs body(a vector of codes, their decoder) for a float32, 16-bit or FP8 type.
template <class Body>
INLINE void WithDecoder(Type type, Body body) {
  if (type == Type::kFloat32) return body(Floats{}, [](Floats v) { return v; });
  if (type == Type::kBfloat16) return body(Shorts{}, [](Shorts v) { return (Floats)(Extend(v) << 16); });
  if (type == Type::kFloat16) return body(Shorts{}, [](Shorts v) { return DecodeFloat16(v); });
  if (type == Type::kE5M2) return body(Bytes{}, [](Bytes v) { return DecodeFp8<Type::kE5M2>(v); });
  body(Bytes{}, [](Bytes v) { return DecodeFp8<Type::kE4M3>(v); });
}

void MixLines(const float* weights, size_t count, const void* lines, Type type, size_t stride, size_t n, float* y) {
  const size_t size = SizeOf(type);
  WithDecoder(type, [&](auto codes, auto decode) {
    using Codes = decltype(codes);
    constexpr size_t kTogether = 4;
    size_t done = 0;
    // Whole cache lines of each line at once, since they mostly come from memory.
    for (; done + kTogether * kLanes <= n; done += kTogether * kLanes) {
      const char* from = static_cast<const char*>(lines) + done * size;
      Floats sums[kTogether] = {};
      for (size_t i = 0; i < count; i++, from += stride * size) {
#pragma GCC unroll 4
        for (size_t v = 0; v < kTogether; v++)
          sums[v] += weights[i] * decode(LoadAs<Codes>(from + v * sizeof(Codes), Whole{}));
      }
      __builtin_memcpy(y + done, sums, sizeof sums);
    }
    ForEachVector(n - done, [&](size_t column, auto part) {
      const char* from = static_cast<const char*>(lines) + (done + column) * size;
      Floats sum{};
      for (size_t i = 0; i < count; i++, from += stride * size) sum += weights[i] * decode(LoadAs<Codes>(from, part));
      Store(y + done + column, sum, part);
    });
  });
}

void DotLines(const float* x, size_t n, const void* lines, Type type, size_t stride, size_t count, float* y) {
  const char* first = static_cast<const char*>(lines);
  const size_t step = stride * SizeOf(type);
  const auto each = [&](auto codes, auto decode) {
    SumLines(count, y, [&](size_t i) { return DotLine<decltype(codes)>(x, first + i * step, n, decode); });
  };
  if (type != Type::kE4M3) return WithDecoder(type, each);
  each(Bytes{}, [](Bytes v) { return DecodeFiniteE4M3(v); });
  const bool mayHoldNan = stride != n || HoldsE4M3Nan(first, count * n);
  for (size_t i = 0; i < count; i++)
    y[i] = mayHoldNan && HoldsE4M3Nan(first + i * step, n) ? __builtin_nanf("") : y[i] * 256;
}

}  // namespace
}  // namespace trencadis
