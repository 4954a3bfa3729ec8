// The data movement behind GEMM packing and transposition.
#pragma once

#include "isa/formats.h"

namespace trencadis {
namespace {

// `width` is a whole number of vectors.
template <class Read>
INLINE void Spread(size_t n, Word* y, size_t width, size_t stride, Read read) {
  size_t column = 0;
  ForEachVector(n, [&](size_t i, auto part) {
    Store(y + column, read(i, part), part);
    if ((column += kLanes) == width) column = 0, y += stride;
  });
}

void SpreadFloats(const void* x, size_t n, Word* y, size_t width, size_t stride) {
  Spread(n, y, width, stride, [&](size_t i, auto part) { return Load(static_cast<const Word*>(x) + i, part); });
}

// A null `odd` stands for zeros.
void SpreadPairs(const void* even, const void* odd, size_t n, Word* y, size_t width, size_t stride) {
  Spread(n, y, width, stride, [&](size_t i, auto part) {
    const auto read = [&](const void* row) {
      return Extend(LoadAs<Shorts>(static_cast<const uint16_t*>(row) + i, part));
    };
    return (Floats)(odd ? read(even) | read(odd) << 16 : read(even));
  });
}

void SpreadRoundedPairs(const void* even, const void* odd, size_t n, Word* y, size_t width, size_t stride) {
  Spread(n, y, width, stride, [&](size_t i, auto part) {
    const auto read = [&](const void* row) { return RoundToBfloat16(Load(static_cast<const float*>(row) + i, part)); };
    return (Floats)(odd ? read(even) >> 16 | (read(odd) & 0xffff0000) : read(even) >> 16);
  });
}

// Zipping the two halves of the rows once for each bit of an index exchanges rows and columns.
template <class Rows, class Columns>
INLINE void TransposeSquare(const Word* x, size_t xStride, Rows height, Columns width, Word* y, size_t yStride) {
  Floats rows[kLanes], zipped[kLanes];
#pragma GCC unroll 16
  for (size_t r = 0; r < kLanes; r++) rows[r] = r < height.count ? Load(x + r * xStride, width) : Floats{};
#pragma GCC unroll 4
  for (size_t round = 1; round < kLanes; round *= 2) {
#pragma GCC unroll 8
    for (size_t r = 0; r < kLanes / 2; r++) {
      zipped[2 * r] = Zip<0>(rows[r], rows[r + kLanes / 2]);
      zipped[2 * r + 1] = Zip<kLanes / 2>(rows[r], rows[r + kLanes / 2]);
    }
#pragma GCC unroll 16
    for (size_t r = 0; r < kLanes; r++) rows[r] = zipped[r];
  }
#pragma GCC unroll 16
  for (size_t r = 0; r < kLanes; r++) {
    if (r < width.count) Store(y + r * yStride, rows[r], height);
  }
}

void TransposeEdge(const Word* x, size_t xStride, size_t rows, size_t columns, Word* y, size_t yStride) {
  if (rows * columns >= 3 * kLanes) return TransposeSquare(x, xStride, Tail{rows}, Tail{columns}, y, yStride);
  for (size_t r = 0; r < rows; r++) {
    for (size_t c = 0; c < columns; c++) y[c * yStride + r] = x[r * xStride + c];
  }
}

void Transpose(const Word* x, size_t xStride, size_t rows, size_t columns, Word* y, size_t yStride) {
  for (size_t r = 0; r < rows; r += kLanes) {
    for (size_t c = 0; c < columns; c += kLanes) {
      const size_t height = rows - r < kLanes ? rows - r : kLanes, width = columns - c < kLanes ? columns - c : kLanes;
      const Word* from = x + r * xStride + c;
      Word* to = y + c * yStride + r;
      if (height + width == 2 * kLanes)
        TransposeSquare(from, xStride, Whole{}, Whole{}, to, yStride);
      else
        TransposeEdge(from, xStride, height, width, to, yStride);
    }
  }
}

}  // namespace
}  // namespace trencadis
