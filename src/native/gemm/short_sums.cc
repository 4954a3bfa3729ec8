// Each thread packs a block of columns over the whole sum, keeps it in its own cache, and passes bands of rows over it.
// No sums wait in memory and nothing packed moves between cores, and the tasks are small enough to end together.
#include "gemm/short_sums.h"

#include "gemm/blocks.h"

namespace trencadis {
namespace {

constexpr size_t kLongestSum = 1024;
// Columns that pay for converting the rows once more.
constexpr size_t kLeastRepacked = 128;

}  // namespace

bool MultiplyShortSums(const GemmProblem& problem) {
  const Multiplier& multiplier = ChooseMultiplier(problem.a, problem.b);
  const size_t words = WordsFor(multiplier, problem.k), strip = multiplier.stripRows;
  if (words > kLongestSum) return false;
  const size_t threads = IsWorthThreads(problem) ? AvailableThreads() : 1;
  const Blocks bands = RowBands(problem, multiplier);
  const bool isPacked = !IsLeftInPlace(multiplier, problem.a, problem.k);
  // Threads that split the columns all read the left operand, and those that split the rows all pack the right one.
  const size_t leftCost = problem.m * SizeOf(problem.a.view.type) / (isPacked ? 1 : 8);
  const bool splitsColumns = leftCost < problem.n * SizeOf(problem.b.view.type);
  const Blocks columns = ColumnBlocks(problem, multiplier.panelWidth, words, bands.count, splitsColumns ? threads : 1);
  const bool isReused = isPacked && columns.count > 1;
  const bool keepsBands = isReused && problem.m * words <= SecondLevelWords() * 5 / 8;
  const bool isCheapToPack = problem.a.along == Along::kSum && !problem.a.patches && columns.size >= kLeastRepacked;
  if (isReused && !keepsBands && !isCheapToPack) return false;
  const size_t bandCapacity = isPacked ? LeftCapacity(multiplier, bands.size, problem.k) : 0;
  const size_t kept = keepsBands ? bands.count : 1;
  const bool isInPlace = SumsInPlace(problem, multiplier);
  const size_t stride = isInPlace ? problem.n : columns.size + 16;

  WalkTasks(problem, columns.count * bands.count, [&](Tasks& tasks) {
    Scratch<Word> leftWords(kept * bandCapacity), rightWords(RightCapacity(multiplier, columns.size, problem.k));
    Scratch<LeftBlock> lefts(kept);
    Scratch<float> ownSums(isInPlace ? 0 : strip * stride);
    std::fill_n(+lefts, kept, LeftBlock{});
    RightBlock right{};
    for (size_t task, packed = SIZE_MAX; tasks.Next(task);) {
      const size_t block = task / bands.count, slot = task % bands.count % kept;
      const Span down = bands[task % bands.count], across = columns[block];
      if (block != packed) right = PackRight(multiplier, problem.b, across, {0, problem.k}, rightWords), packed = block;
      LeftBlock& left = lefts[slot];
      if (!keepsBands || !left.words)
        left = PackLeft(multiplier, problem.a, down, {0, problem.k}, leftWords + slot * bandCapacity);
      for (size_t row = 0; row < down.count; row += strip) {
        const Span rows = {down.start + row, std::min(strip, down.count - row)};
        float* sums =
            isInPlace ? problem.result.Floats() + problem.resultStart + rows.start * stride + across.start : ownSums;
        const LeftBlock part = {left.words + row * left.rowStride, left.rowStride, left.wordStride};
        multiplier.multiply({part, right, rows.count, across.count, words, sums, stride, false});
        Finish(problem, rows, across, sums, stride);
      }
    }
  });
  return true;
}

}  // namespace trencadis
