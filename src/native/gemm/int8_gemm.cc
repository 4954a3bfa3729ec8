#include "gemm/int8_gemm.h"

#include "gemm/blocks.h"
#include "gemm/int8_pack.h"

namespace trencadis {
namespace {

// This many products of 127 by 127 fit in an int32. A longer sum is cut into parts that are added as floats.
constexpr size_t kLongestSum = 131072;

// What the multiplier adds to each column's sums because the left operand is offset: its product with a row of zeros.
void FindOffsets(const Multiplier& multiplier, const Int8Operand& right, Span columns, Span words, float* offsets) {
  if (!multiplier.integers.isOffset) return Ops().fill(0, offsets, columns.count);
  const Word offsetZeros = 0x80808080;
  const LeftBlock zeros = {&offsetZeros, 0, 0};
  multiplier.multiply(
      {zeros, right.Columns(columns.start, words.start), 1, columns.count, words.count, offsets, 0, false});
}

}  // namespace

void Int8Gemm(const GemmProblem& given) {
  if (given.m == 0 || given.n == 0 || given.k == 0) return Gemm(given);
  const VectorOps& ops = Ops();
  const Multiplier& multiplier = *activePath->int8;
  const Int8Operand left(multiplier, given.a, Side::kLeft, given.m, given.k);
  const Int8Operand right(multiplier, given.b, Side::kRight, given.n, given.k);
  GemmProblem problem = given;
  problem.epilogue.rowScales = left.Scales();

  const size_t strip = multiplier.stripRows;
  const size_t partWords = kLongestSum / multiplier.integers.perWord, parts = CeilDiv(left.Words(), partWords);
  const auto wordsOf = [&](size_t part) {
    return Span{part * partWords, std::min(partWords, left.Words() - part * partWords)};
  };
  const Blocks bands = RowBands(problem, multiplier);
  const Blocks columns = ColumnBlocks(problem, multiplier.panelWidth, left.Words(), bands.count, 1);
  const size_t stride = columns.size + 16;

  WalkTasks(problem, columns.count * bands.count, [&](Tasks& tasks) {
    Scratch<float> offsets(parts * stride), sums(strip * stride), partSums(parts > 1 ? strip * stride : 0);
    for (size_t task, current = SIZE_MAX; tasks.Next(task);) {
      const size_t block = task / bands.count;
      const Span down = bands[task % bands.count], across = columns[block];
      for (size_t part = 0; part < parts && block != current; part++)
        FindOffsets(multiplier, right, across, wordsOf(part), offsets + part * stride);
      current = block;
      for (size_t row = 0; row < down.count; row += strip) {
        const Span rows = {down.start + row, std::min(strip, down.count - row)};
        for (size_t part = 0; part < parts; part++) {
          const Span words = wordsOf(part);
          float* c = part == 0 ? +sums : +partSums;
          multiplier.multiply({left.Rows(rows.start, words.start), right.Columns(across.start, words.start), rows.count,
                               across.count, words.count, c, stride, false});
          ops.scaleIntegerSums(c, stride, rows.count, across.count, offsets + part * stride,
                               right.Scales() + across.start);
          for (size_t at = 0; part > 0 && at < rows.count * stride; at += stride)
            ops.binary(Binary::kAdd, sums + at, c + at, sums + at, across.count);
        }
        Finish(problem, rows, across, sums, stride);
      }
    }
  });
}

}  // namespace trencadis
