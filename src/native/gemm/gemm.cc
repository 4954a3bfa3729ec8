#include "gemm/gemm.h"

#include "gemm/blocks.h"
#include "gemm/few_rows.h"
#include "gemm/short_sums.h"
#include "gemm/streamed_weights.h"

namespace trencadis {
namespace {

// A right block stays in the second-level cache while strips of the left block pass over it.
constexpr size_t kBlockRows = 192, kBlockColumns = 256, kBlockWords = 256;
// Up to this many rows are not split, so that each task packs its own columns and none waits for a shared copy.
constexpr size_t kRowsInOneBlock = 288;
// A right operand that several tasks read is packed once for all of them, unless the copy would be larger than this.
constexpr size_t kMaxSharedWords = size_t{8} << 20;
// A small result with a long sum has too few blocks to share out, so its sum is cut into parts.
constexpr size_t kSmallResult = 256 * 256, kPartDepth = 768, kMaxParts = 16;

template <class Body>
void ForEach(size_t count, bool inParallel, const Body& body) {
  if (inParallel) return ParallelFor(count, body);
  for (size_t index = 0; index < count; index++) body(index);
}

// A task takes one block of rows across a group of column blocks, so each left block that it packs serves them all.
struct Tiling {
  Blocks rows, columns, depth;
  size_t groupSize;

  Tiling(const GemmProblem& problem, const Multiplier& multiplier, size_t wantedTasks)
      : rows(problem.m, problem.m <= kRowsInOneBlock ? kRowsInOneBlock : kBlockRows, multiplier.stripRows),
        columns(problem.n, kBlockColumns, multiplier.panelWidth),
        depth(problem.k, kBlockWords * sizeof(Word) / SizeOf(multiplier.type), 32),
        // Sums that wait for the next step along the sum have to stay in the cache too.
        groupSize(depth.count > 1 ? 2 : 4) {
    while (Tasks() < wantedTasks) {
      if (groupSize > 1) {
        groupSize /= 2;
      } else if (columns.size > std::max<size_t>(multiplier.panelWidth, 64) && 4 * columns.size >= rows.size) {
        columns = Blocks(problem.n, columns.size / 2, multiplier.panelWidth);
      } else if (rows.size > 32) {
        rows = Blocks(problem.m, rows.size / 2, multiplier.stripRows);
      } else {
        break;
      }
    }
  }

  size_t Groups() const { return CeilDiv(columns.count, groupSize); }
  size_t Tasks() const { return rows.count * Groups(); }
};

// The right operand's packed blocks: from a copy that all tasks share, or packed on request into a task's memory.
class RightOperand {
 public:
  RightOperand(const Multiplier& multiplier, const Matrix& matrix, const Tiling& tiling, bool inParallel)
      : multiplier_(multiplier),
        matrix_(matrix),
        tiling_(tiling),
        capacity_(RightCapacity(multiplier, tiling.columns.size, tiling.depth.size)),
        count_(tiling.columns.count * tiling.depth.count),
        isShared_(tiling.rows.count > 1 && count_ <= kMaxSharedWords / capacity_),
        words_(isShared_ ? count_ * capacity_ : 0),
        blocks_(isShared_ ? count_ : 0) {
    ForEach(isShared_ ? count_ : 0, inParallel, [&](size_t index) {
      blocks_[index] = Pack(index / tiling.depth.count, index % tiling.depth.count, words_ + index * capacity_);
    });
  }

  size_t OwnCapacity() const { return isShared_ ? 0 : capacity_; }

  RightBlock Get(size_t block, size_t step, Word* own) const {
    return isShared_ ? blocks_[block * tiling_.depth.count + step] : Pack(block, step, own);
  }

 private:
  RightBlock Pack(size_t block, size_t step, Word* to) const {
    return PackRight(multiplier_, matrix_, tiling_.columns[block], tiling_.depth[step], to);
  }

  const Multiplier& multiplier_;
  const Matrix& matrix_;
  const Tiling& tiling_;
  const size_t capacity_, count_;
  const bool isShared_;
  Scratch<Word> words_;
  Scratch<RightBlock> blocks_;
};

void MultiplyBlocks(const GemmProblem& problem) {
  if (MultiplyShortSums(problem)) return;
  const Multiplier& multiplier = ChooseMultiplier(problem.a, problem.b);
  const bool inParallel = IsWorthThreads(problem);
  const Tiling tiling(problem, multiplier, inParallel ? 2 * AvailableThreads() : 1);
  const Blocks &rows = tiling.rows, &columns = tiling.columns, &depth = tiling.depth;
  const RightOperand right(multiplier, problem.b, tiling, inParallel);
  const bool isInPlace = SumsInPlace(problem, multiplier);
  // With one step along the sum, each strip is finished at once and the next can reuse its memory.
  const bool keepsSums = isInPlace || depth.count > 1;
  const size_t strip = multiplier.stripRows, stride = isInPlace ? problem.n : tiling.groupSize * columns.size + 16;

  ForEach(tiling.Tasks(), inParallel, [&](size_t task) {
    const Span down = rows[task / tiling.Groups()];
    const size_t first = task % tiling.Groups() * tiling.groupSize,
                 last = std::min(columns.count, first + tiling.groupSize);
    Scratch<Word> ownLeft(LeftCapacity(multiplier, rows.size, depth.size)), ownRight(right.OwnCapacity());
    Scratch<float> ownSums(isInPlace ? 0 : (keepsSums ? rows.size : strip) * stride);
    float* sums = isInPlace ? problem.result.Floats() + problem.resultStart + down.start * stride + columns[first].start
                            : ownSums;
    for (size_t step = 0; step < depth.count; step++) {
      const LeftBlock a = PackLeft(multiplier, problem.a, down, depth[step], ownLeft);
      const size_t words = WordsFor(multiplier, depth[step].count);
      for (size_t block = first; block < last; block++) {
        const RightBlock b = right.Get(block, step, ownRight);
        for (size_t row = 0; row < down.count; row += strip) {
          const size_t height = std::min(strip, down.count - row);
          const LeftBlock part = {a.words + row * a.rowStride, a.rowStride, a.wordStride};
          float* c = keepsSums ? sums + row * stride + (block - first) * columns.size : sums;
          multiplier.multiply({part, b, height, columns[block].count, words, c, stride, step > 0});
          if (step + 1 == depth.count) Finish(problem, {down.start + row, height}, columns[block], c, stride);
        }
      }
    }
  });
}

Matrix FromDepth(Matrix matrix, size_t depth) {
  // Patches have no addresses, so their line stride is their length and `start` counts through them as if they did.
  matrix.start += matrix.along == Along::kSum ? depth : depth * matrix.lineStride;
  return matrix;
}

// Also covers an empty sum, which has no parts.
void MultiplyInParts(const GemmProblem& problem, size_t partCount) {
  const size_t size = problem.m * problem.n,
               partDepth = RoundUp(CeilDiv(problem.k, std::max<size_t>(partCount, 1)), 32);
  Scratch<float> parts(partCount * size);
  // With more threads than parts, each part is shared out instead.
  ForEach(partCount, partCount >= AvailableThreads(), [&](size_t part) {
    const size_t start = part * partDepth, depth = std::min(partDepth, problem.k - start);
    const View sums = {reinterpret_cast<char*>(parts + part * size), Type::kFloat32, size};
    MultiplyBlocks({problem.m, problem.n, depth, FromDepth(problem.a, start), FromDepth(problem.b, start), sums});
  });
  FinishParts(problem, parts, partCount, problem.n);
}

}  // namespace

void Finish(const GemmProblem& problem, Span rows, Span columns, float* sums, size_t stride) {
  char* result = problem.result.At(problem.resultStart + rows.start * problem.n + columns.start);
  if (problem.addsToResult) {
    float* total = reinterpret_cast<float*>(result);
    for (size_t row = 0; row < rows.count; row++, total += problem.n)
      Ops().affine(sums + row * stride, problem.epilogue.scale, nullptr, total, total, columns.count);
    return;
  }
  Ops().finish(problem.epilogue, {sums, stride, rows.start, columns.start, rows.count, columns.count, result,
                                  problem.result.type, problem.n});
}

void FinishParts(const GemmProblem& problem, const float* parts, size_t count, size_t stride) {
  ParallelRanges(problem.m, stride * (count + 1), [&](size_t begin, size_t end) {
    const size_t size = (end - begin) * stride;
    Scratch<float> sums(size);
    Ops().fill(0, sums, size);
    for (size_t part = 0; part < count; part++)
      Ops().binary(Binary::kAdd, sums, parts + (part * problem.m + begin) * stride, sums, size);
    Finish(problem, {begin, end - begin}, {0, problem.n}, sums, stride);
  });
}

void Gemm(const GemmProblem& problem) {
  if (problem.m == 0 || problem.n == 0) return;
  if (problem.k > 0 && SuitsFewRows(problem)) return MultiplyFewRows(problem);
  if (MultiplyStreamedWeights(problem)) return;
  const size_t partCount = std::min(problem.k / kPartDepth, kMaxParts) & ~size_t{1};
  if (problem.k == 0 || (partCount > 1 && problem.m * problem.n <= kSmallResult))
    return MultiplyInParts(problem, partCount);
  MultiplyBlocks(problem);
}

}  // namespace trencadis
