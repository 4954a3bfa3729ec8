// Integer dot-product instructions. Each lane of a and b holds INTEGERS values, and each lane of the sums an int32.
#pragma once

#include "isa/simd.h"

#if defined(__ARM_FEATURE_DOTPROD)
#include <arm_neon.h>
#elif defined(__SSE2__)
#include <emmintrin.h>
#endif

namespace trencadis {
namespace {

// VNNI multiplies unsigned bytes by signed ones.
#if defined(UNSIGNED_LEFT)
constexpr bool kIsLeftOffset = true;
#else
constexpr bool kIsLeftOffset = false;
#endif

// The x86 instructions are assembly because GCC copies or spills the sums around each of their intrinsics.
INLINE Floats AddIntegerProducts(Floats sums, Floats a, Floats b) {
#if INTEGERS == 4 && defined(UNSIGNED_LEFT) && LANES == 16 && defined(__AVX512VNNI__)
  __asm__("vpdpbusd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
  return sums;
#elif INTEGERS == 4 && defined(UNSIGNED_LEFT) && LANES == 8 && defined(__AVXVNNI__)
  __asm__("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sums) : "x"(a), "x"(b));
  return sums;
#elif INTEGERS == 4 && !defined(UNSIGNED_LEFT) && LANES == 4 && defined(__ARM_FEATURE_DOTPROD)
  return (Floats)vdotq_s32((int32x4_t)sums, (int8x16_t)a, (int8x16_t)b);
#elif INTEGERS == 2 && ((LANES == 16 && defined(__AVX512BW__)) || (LANES == 8 && defined(__AVX2__)))
  // Bytes would need vpmaddubsw, which saturates. Working around that takes as many instructions as 16 bits do.
  Floats products;
  __asm__("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+v"(sums), "=&v"(products) : "v"(a), "v"(b));
  return sums;
#elif INTEGERS == 2 && LANES == 4 && defined(__SSE2__)
  return (Floats)((Bits)sums + (Bits)_mm_madd_epi16((__m128i)a, (__m128i)b));
#else
  constexpr int kBits = 32 / INTEGERS, kSpare = 32 - kBits;
  Bits total = (Bits)sums;
#pragma GCC unroll 4
  for (int shift = 0; shift <= kSpare; shift += kBits) {
    const Bits left = (Bits)a << shift, right = (Bits)((Ints)((Bits)b << shift) >> kSpare);
    total += (kIsLeftOffset ? left >> kSpare : (Bits)((Ints)left >> kSpare)) * right;
  }
  return (Floats)total;
#endif
}

}  // namespace
}  // namespace trencadis
