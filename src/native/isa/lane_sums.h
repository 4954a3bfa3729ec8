// Many horizontal reductions at once.
#pragma once

#include "isa/simd.h"

namespace trencadis {
namespace {

// y[i] combines the lanes of line(i). Done together, that is far cheaper than folding each vector by itself.
template <class Combine, class Line>
INLINE void FoldLines(size_t count, float* y, Combine combine, Line line) {
  ForEachVector(count, [&](size_t at, auto part) {
    Floats vectors[kLanes];
    for (size_t i = 0; i < kLanes; i++) vectors[i] = i < part.count ? line(at + i) : Floats{};
#pragma GCC unroll 4
    for (size_t half = kLanes / 2; half > 0; half /= 2) {
#pragma GCC unroll 8
      for (size_t i = 0; i < half; i++)
        vectors[i] = combine(Zip<0>(vectors[i], vectors[i + half]), Zip<kLanes / 2>(vectors[i], vectors[i + half]));
    }
    Store(y + at, vectors[0], part);
  });
}

template <class Line>
INLINE void SumLines(size_t count, float* y, Line line) {
  FoldLines(count, y, kPlus, line);
}

}  // namespace
}  // namespace trencadis
