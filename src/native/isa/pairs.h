// The bfloat16 dot-product instruction. Each lane of a and b holds two values.
#pragma once

#include "isa/simd.h"

namespace trencadis {
namespace {

#if defined(__AVX512BF16__)
INLINE Floats AddPairProducts(Floats sums, Floats a, Floats b) {
  return _mm512_dpbf16_ps(sums, (__m512bh)a, (__m512bh)b);
}
#else
INLINE Floats AddPairProducts(Floats sums, Floats a, Floats b) {
  sums += (Floats)((Bits)a & 0xffff0000) * (Floats)((Bits)b & 0xffff0000);
  return sums + (Floats)((Bits)a << 16) * (Floats)((Bits)b << 16);
}
#endif

}  // namespace
}  // namespace trencadis
