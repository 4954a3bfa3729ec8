// What the products of one vector and many lines share.
#pragma once

#include "isa/simd.h"

namespace trencadis {
namespace {

// Lane i of the result is the sum of the lanes of vector i. Far cheaper than summing each vector by itself.
INLINE Floats SumEach(Floats* vectors) {
#pragma GCC unroll 4
  for (size_t half = kLanes / 2; half > 0; half /= 2) {
#pragma GCC unroll 8
    for (size_t i = 0; i < half; i++)
      vectors[i] = Zip<0>(vectors[i], vectors[i + half]) + Zip<kLanes / 2>(vectors[i], vectors[i + half]);
  }
  return vectors[0];
}

// y[i] is the sum of the lanes of line(i).
template <class Line>
INLINE void SumLines(size_t count, float* y, Line line) {
  ForEachVector(count, [&](size_t at, auto part) {
    Floats sums[kLanes];
    for (size_t i = 0; i < kLanes; i++) sums[i] = i < part.count ? line(at + i) : Floats{};
    Store(y + at, SumEach(sums), part);
  });
}

}  // namespace
}  // namespace trencadis
