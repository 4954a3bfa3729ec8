// Rewrites blocks of a matrix, from any storage and layout, into what a multiplier reads.
#pragma once

#include "core/view.h"
#include "gemm/patches.h"

namespace trencadis {

// Which of its two axes a matrix is contiguous along. The other one numbers its lines.
enum class Along { kSum, kResult };

// One operand of a product. Its result axis is the rows of the product if it is on the left, and else the columns.
struct Matrix {
  View view;
  size_t start, lineStride;
  Along along;
  // Values are rounded to this as they are read.
  Type precision = Type::kFloat32;
  const Patches* patches = nullptr;
};

struct Span {
  size_t start, count;
};

bool NeedsRounding(const Matrix& matrix);
bool FitsBfloat16(const Matrix& matrix);

// bfloat16 instructions if the path has them and they lose nothing of either operand.
const Multiplier& ChooseMultiplier(const Matrix& a, const Matrix& b);

inline size_t ValuesPerWord(const Multiplier& multiplier) { return multiplier.type == Type::kBfloat16 ? 2 : 1; }
// An odd number of cache lines, so that the rows of a block do not compete for one cache set.
inline size_t SkewedStride(size_t words) { return (CeilDiv(words, 16) | 1) * 16; }
size_t WordsFor(const Multiplier& multiplier, size_t depth);
size_t LeftCapacity(const Multiplier& multiplier, size_t rows, size_t depth);
size_t RightCapacity(const Multiplier& multiplier, size_t columns, size_t depth);

bool IsLeftInPlace(const Multiplier& multiplier, const Matrix& matrix, size_t depth);

// Hands back the matrix's own memory if it is in place.
LeftBlock PackLeft(const Multiplier& multiplier, const Matrix& matrix, Span rows, Span depth, Word* to);
RightBlock PackRight(const Multiplier& multiplier, const Matrix& matrix, Span columns, Span depth, Word* to);

}  // namespace trencadis
