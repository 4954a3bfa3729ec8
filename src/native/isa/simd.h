// Vectors of LANES floats. Each instruction-specific branch has its plain C++ model in the #else beside it.
// Files in this folder are compiled once for each instruction set, so all that they define has internal linkage and
// they use no standard templates: the linker could otherwise pick an AVX-512 copy for every caller.
#pragma once

#if defined(__AVX2__)
// GCC 12 warns about the deliberately undefined operands inside its own intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#endif

#include "isa/tables.h"

#define INLINE static inline __attribute__((always_inline, unused))

namespace trencadis {
namespace {

constexpr size_t kLanes = LANES;
using Floats = float __attribute__((vector_size(4 * kLanes)));
using Ints = int32_t __attribute__((vector_size(4 * kLanes)));
using Bits = uint32_t __attribute__((vector_size(4 * kLanes)));
using Shorts = uint16_t __attribute__((vector_size(2 * kLanes)));
using Bytes = uint8_t __attribute__((vector_size(kLanes)));

// How many lanes of a vector are real: all of them, or the tail of a run.
struct Whole {
  static constexpr size_t count = kLanes;
};
struct Tail {
  size_t count;
};

template <class Body>
INLINE void ForEachVector(size_t n, Body body) {
  size_t i = 0;
  for (; i + kLanes <= n; i += kLanes) body(i, Whole{});
  if (i < n) body(i, Tail{n - i});
}

// Lanes past a tail read as zero.
template <class Vector, class Part>
INLINE Vector LoadAs(const void* from, Part part) {
  Vector v{};
  __builtin_memcpy(&v, from, part.count * (sizeof v / kLanes));
  return v;
}

template <class Vector, class Part>
INLINE void Store(void* to, Vector v, Part part) {
  __builtin_memcpy(to, &v, part.count * (sizeof v / kLanes));
}

INLINE Floats Load(const void* from, Whole part) { return LoadAs<Floats>(from, part); }
INLINE Floats Splat(float value) { return value - Floats{}; }

INLINE Ints LaneIndices() {
  Ints indices{};
#pragma GCC unroll 16
  for (size_t lane = 0; lane < kLanes; lane++) indices[lane] = static_cast<int32_t>(lane);
  return indices;
}

INLINE Floats Pad(Floats v, float, Whole) { return v; }
INLINE Floats Pad(Floats v, float padding, Tail part) {
  return LaneIndices() < static_cast<int32_t>(part.count) ? v : Splat(padding);
}

#if defined(__AVX512F__)
INLINE __mmask16 MaskOf(Tail part) { return static_cast<__mmask16>((1u << part.count) - 1); }
INLINE Floats Load(const void* from, Tail part) { return _mm512_maskz_loadu_ps(MaskOf(part), from); }
INLINE void Store(void* to, Floats v, Tail part) { _mm512_mask_storeu_ps(to, MaskOf(part), v); }
INLINE void Store(void* to, Shorts v, Tail part) { _mm256_mask_storeu_epi16(to, MaskOf(part), (__m256i)v); }
INLINE void Store(void* to, Bytes v, Tail part) { _mm_mask_storeu_epi8(to, MaskOf(part), (__m128i)v); }
template <>
inline Shorts LoadAs<Shorts, Tail>(const void* from, Tail part) {
  return (Shorts)_mm256_maskz_loadu_epi16(MaskOf(part), from);
}
template <>
inline Bytes LoadAs<Bytes, Tail>(const void* from, Tail part) {
  return (Bytes)_mm_maskz_loadu_epi8(MaskOf(part), from);
}
INLINE Bits Extend(Shorts v) { return (Bits)_mm512_cvtepu16_epi32((__m256i)v); }
INLINE Bits Extend(Bytes v) { return (Bits)_mm512_cvtepu8_epi32((__m128i)v); }
INLINE Shorts ExtendToShorts(Bytes v) { return (Shorts)_mm256_cvtepu8_epi16((__m128i)v); }
INLINE Shorts SignExtendToShorts(Bytes v) { return (Shorts)_mm256_cvtepi8_epi16((__m128i)v); }
INLINE Shorts ToShorts(Bits v) { return (Shorts)_mm512_cvtepi32_epi16((__m512i)v); }
INLINE Bytes ToBytes(Bits v) { return (Bytes)_mm512_cvtepi32_epi8((__m512i)v); }
INLINE void StoreHighHalves(uint16_t* to, Bits a, Bits b) {
  const Ints oddHalves = LaneIndices() * 0x40004 + 0x30001;
  _mm512_storeu_si512(to, _mm512_permutex2var_epi16((__m512i)a, (__m512i)oddHalves, (__m512i)b));
}
INLINE Floats Sqrt(Floats v) { return _mm512_sqrt_ps(v); }
#elif defined(__AVX2__)
INLINE __m256i MaskOf(Tail part) { return (__m256i)(LaneIndices() < static_cast<int32_t>(part.count)); }
INLINE Floats Load(const void* from, Tail part) {
  return _mm256_maskload_ps(static_cast<const float*>(from), MaskOf(part));
}
INLINE void Store(void* to, Floats v, Tail part) { _mm256_maskstore_ps(static_cast<float*>(to), MaskOf(part), v); }
INLINE Bits Extend(Shorts v) { return (Bits)_mm256_cvtepu16_epi32((__m128i)v); }
INLINE Bits Extend(Bytes v) { return (Bits)_mm256_cvtepu8_epi32(_mm_cvtsi64_si128((long long)v)); }
INLINE Shorts ExtendToShorts(Bytes v) { return (Shorts)_mm_cvtepu8_epi16(_mm_cvtsi64_si128((long long)v)); }
INLINE Shorts SignExtendToShorts(Bytes v) { return (Shorts)_mm_cvtepi8_epi16(_mm_cvtsi64_si128((long long)v)); }
INLINE Shorts ToShorts(Bits v) {
  return (Shorts)_mm_packus_epi32(_mm256_castsi256_si128((__m256i)v), _mm256_extracti128_si256((__m256i)v, 1));
}
INLINE Bytes ToBytes(Bits v) { return (Bytes)_mm_cvtsi128_si64(_mm_packus_epi16((__m128i)ToShorts(v), __m128i{})); }
INLINE void StoreHighHalves(uint16_t* to, Bits a, Bits b) {
  const __m256i byHalves = _mm256_packus_epi32((__m256i)(a >> 16), (__m256i)(b >> 16));
  Store(to, _mm256_permute4x64_epi64(byHalves, 0xd8), Whole{});
}
INLINE Floats Sqrt(Floats v) { return _mm256_sqrt_ps(v); }
#else
INLINE Floats Load(const void* from, Tail part) { return LoadAs<Floats>(from, part); }
INLINE Bits Extend(Shorts v) { return __builtin_convertvector(v, Bits); }
INLINE Bits Extend(Bytes v) { return __builtin_convertvector(v, Bits); }
INLINE Shorts ExtendToShorts(Bytes v) { return __builtin_convertvector(v, Shorts); }
INLINE Shorts SignExtendToShorts(Bytes v) { return (ExtendToShorts(v) ^ 0x80) - 0x80; }
INLINE Shorts ToShorts(Bits v) { return __builtin_convertvector(v, Shorts); }
INLINE Bytes ToBytes(Bits v) { return __builtin_convertvector(v, Bytes); }
INLINE void StoreHighHalves(uint16_t* to, Bits a, Bits b) {
  Store(to, ToShorts(a >> 16), Whole{});
  Store(to + kLanes, ToShorts(b >> 16), Whole{});
}
INLINE Floats Sqrt(Floats v) {
  for (size_t lane = 0; lane < kLanes; lane++) v[lane] = __builtin_sqrtf(v[lane]);
  return v;
}
#endif

// The lanes of the first or second halves of a and b, alternately.
#if LANES == 16
#define ZIP_LANES(s) \
  s, s + 16, s + 1, s + 17, s + 2, s + 18, s + 3, s + 19, s + 4, s + 20, s + 5, s + 21, s + 6, s + 22, s + 7, s + 23
#elif LANES == 8
#define ZIP_LANES(s) s, s + 8, s + 1, s + 9, s + 2, s + 10, s + 3, s + 11
#else
#define ZIP_LANES(s) s, s + 4, s + 1, s + 5
#endif

template <int kStart>
INLINE Floats Zip(Floats a, Floats b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, ZIP_LANES(kStart));
#else
  return __builtin_shuffle(a, b, Ints{ZIP_LANES(kStart)});
#endif
}

[[maybe_unused]] constexpr auto kPlus = [](Floats a, Floats b) { return a + b; };

// Combines all lanes, in a tree.
template <class Combine>
INLINE float Fold(Floats v, Combine combine) {
#pragma GCC unroll 4
  for (size_t width = kLanes; width > 1; width /= 2) v = combine(Zip<0>(v, v), Zip<kLanes / 2>(v, v));
  return v[0];
}

}  // namespace
}  // namespace trencadis
