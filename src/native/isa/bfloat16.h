// Rounding float32 to bfloat16.
#pragma once

#include "isa/math.h"

namespace trencadis {
namespace {

// The bfloat16 code is the high half of each lane. The low half is rubbish.
INLINE Bits RoundToBfloat16(Floats x) {
  const Bits bits = (Bits)x, rounded = bits + 0x7fff;
  return x != x ? (bits & kSignBit) | 0x7fc00000 : ((bits & 0x10000) != 0 ? rounded + 1 : rounded);
}

INLINE Bits EncodeBfloat16(Floats x) { return RoundToBfloat16(x) >> 16; }

// Stores value(index, part) for a run. Two vectors narrow into one at the price of a single one.
template <class Value>
INLINE void StoreBfloat16(void* y, size_t n, Value value) {
  uint16_t* to = static_cast<uint16_t*>(y);
  size_t i = 0;
  for (; i + 2 * kLanes <= n; i += 2 * kLanes) {
    const Bits first = RoundToBfloat16(value(i, Whole{})), second = RoundToBfloat16(value(i + kLanes, Whole{}));
    StoreHighHalves(to + i, first, second);
  }
  ForEachVector(n - i,
                [&](size_t at, auto part) { Store(to + i + at, ToShorts(EncodeBfloat16(value(i + at, part))), part); });
}

}  // namespace
}  // namespace trencadis
