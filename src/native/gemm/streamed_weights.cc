// The operands change sides: the inputs are packed, and the weights are read where they lie, as the left operand.
// So weights are never transposed or kept twice, and they arrive from memory while the ones before them are multiplied.
#include "gemm/streamed_weights.h"

#include "gemm/blocks.h"

namespace trencadis {
namespace {

// Weights that need converting are converted again for each block of inputs.
constexpr size_t kMostBlocksInPlace = 8, kMostBlocksConverted = 2;
constexpr size_t kLeastDepth = 256;

}  // namespace

bool MultiplyStreamedWeights(const GemmProblem& problem) {
  const Matrix &inputs = problem.a, &weights = problem.b;
  if (inputs.along != Along::kSum || weights.along != Along::kSum || weights.patches) return false;
  if (problem.k < kLeastDepth || problem.m > problem.n) return false;
  const Multiplier& multiplier = ChooseMultiplier(inputs, weights);
  const size_t words = WordsFor(multiplier, problem.k), strip = multiplier.stripRows;
  // The result is transposed in place of the weights, which a tile unit is too fast to hide.
  if (multiplier.rowAlign > 1 && 2 * problem.m > words) return false;
  GemmProblem swapped = problem;
  std::swap(swapped.m, swapped.n);
  const Blocks bands = RowBands(swapped, multiplier),
               blocks = ColumnBlocks(swapped, multiplier.panelWidth, words, 2, 1);
  const bool isInPlace = IsLeftInPlace(multiplier, weights, problem.k);
  if (blocks.count > (isInPlace ? kMostBlocksInPlace : kMostBlocksConverted)) return false;
  const size_t stride = blocks.size + 16, resultStride = SkewedStride(bands.size);

  WalkTasks(problem, blocks.count * bands.count, [&](Tasks& tasks) {
    Scratch<Word> leftWords(isInPlace ? 0 : LeftCapacity(multiplier, strip, problem.k));
    Scratch<Word> rightWords(RightCapacity(multiplier, blocks.size, problem.k));
    Scratch<float> sums(bands.size * stride), result(blocks.size * resultStride);
    RightBlock right{};
    for (size_t task, packed = SIZE_MAX; tasks.Next(task);) {
      const size_t block = task / bands.count;
      const Span outputs = bands[task % bands.count], rows = blocks[block];
      if (block != packed) right = PackRight(multiplier, inputs, rows, {0, problem.k}, rightWords), packed = block;
      for (size_t line = 0; line < outputs.count; line += strip) {
        const Span lines = {outputs.start + line, std::min(strip, outputs.count - line)};
        const LeftBlock left = PackLeft(multiplier, weights, lines, {0, problem.k}, leftWords);
        multiplier.multiply({left, right, lines.count, rows.count, words, sums + line * stride, stride, false});
      }
      Ops().transpose(reinterpret_cast<Word*>(+sums), stride, outputs.count, rows.count,
                      reinterpret_cast<Word*>(+result), resultStride);
      Finish(problem, rows, outputs, result, resultStride);
    }
  });
  return true;
}

}  // namespace trencadis
