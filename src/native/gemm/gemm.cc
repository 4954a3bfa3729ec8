#include "gemm/gemm.h"

#include "core/threads.h"

namespace trencadis {
namespace {

// A right block stays in the second-level cache while strips of the left block pass over it.
constexpr size_t kBlockRows = 192, kBlockColumns = 256, kBlockWords = 256;
// An operand that several tasks read is packed once for all of them, unless the copy would be larger than this.
constexpr size_t kMaxSharedWords = size_t{8} << 20;
// Multiply-adds that are worth waking another thread for.
constexpr size_t kParallelWork = size_t{1} << 18;
// A small result with a long sum has too few blocks to share out, so its sum is cut into parts.
constexpr size_t kSmallResult = 192 * 192, kPartDepth = 2048, kMaxParts = 16;
constexpr size_t kFewRows = 3;

// Equal blocks that cover an axis.
struct Blocks {
  size_t total, size, count;

  Blocks(size_t total, size_t largest, size_t align)
      : total(total), size(RoundUp(CeilDiv(total, CeilDiv(total, largest)), align)), count(CeilDiv(total, size)) {}

  Span operator[](size_t index) const { return {index * size, std::min(size, total - index * size)}; }
};

void FinishRow(const GemmProblem& problem, size_t row, Span columns, float* sums) {
  const Epilogue& epilogue = problem.epilogue;
  const float scale = epilogue.rowScales ? epilogue.scale * epilogue.rowScales[row] : epilogue.scale;
  const auto from = [&](const float* values) { return values ? values + columns.start : nullptr; };
  if (scale != 1 || epilogue.columnScales || epilogue.bias) {
    Ops().affine(sums, scale, from(epilogue.columnScales), from(epilogue.bias), sums, columns.count);
  }
  if (epilogue.activation != Unary::kIdentity) Ops().unary(epilogue.activation, sums, sums, columns.count, 0, 0);
  problem.result.Commit(problem.resultStart + row * problem.n + columns.start, columns.count, sums);
}

// Hands out an operand's packed blocks: from a shared copy, or packed on request into the caller's memory.
template <class Block>
class PackedOperand {
 public:
  using Packer = Block (*)(const Multiplier&, const Matrix&, Span, Span, Word*);

  PackedOperand(const Multiplier& multiplier, const Matrix& matrix, Packer pack, const Blocks& results,
                const Blocks& depth, size_t capacity, bool isReused)
      : multiplier_(multiplier),
        matrix_(matrix),
        pack_(pack),
        results_(results),
        depth_(depth),
        capacity_(capacity),
        sharedCount_(isReused && results.count * depth.count <= kMaxSharedWords / capacity ? results.count * depth.count
                                                                                           : 0),
        words_(sharedCount_ * capacity),
        blocks_(sharedCount_) {}

  size_t SharedCount() const { return sharedCount_; }
  size_t OwnCapacity() const { return sharedCount_ > 0 ? 0 : capacity_; }

  void PackShared(size_t index) const {
    blocks_[index] = Pack(index / depth_.count, index % depth_.count, words_ + index * capacity_);
  }

  Block Get(size_t result, size_t step, Word* own) const {
    return sharedCount_ > 0 ? blocks_[result * depth_.count + step] : Pack(result, step, own);
  }

 private:
  Block Pack(size_t result, size_t step, Word* to) const {
    return pack_(multiplier_, matrix_, results_[result], depth_[step], to);
  }

  const Multiplier& multiplier_;
  const Matrix& matrix_;
  const Packer pack_;
  const Blocks results_, depth_;
  const size_t capacity_, sharedCount_;
  Scratch<Word> words_;
  Scratch<Block> blocks_;
};

template <class Body>
void ForEach(size_t count, bool inParallel, const Body& body) {
  if (inParallel) return ParallelFor(count, body);
  for (size_t index = 0; index < count; index++) body(index);
}

void MultiplyBlocks(const GemmProblem& problem) {
  const Multiplier& multiplier = ChooseMultiplier(problem.a, problem.b);
  const size_t perWord = sizeof(Word) / SizeOf(multiplier.type), strip = multiplier.stripRows;
  const bool inParallel = AvailableThreads() > 1 && problem.m * problem.n >= kParallelWork / problem.k;
  const Blocks depth(problem.k, kBlockWords * perWord, 16 * perWord);
  Blocks rows(problem.m, kBlockRows, strip), columns(problem.n, kBlockColumns, multiplier.panelWidth);
  while (inParallel && rows.count * columns.count < 4 * AvailableThreads()) {
    const bool canSplitColumns = columns.size > std::max<size_t>(multiplier.panelWidth, 64);
    if (canSplitColumns && columns.size >= rows.size)
      columns = Blocks(problem.n, columns.size / 2, multiplier.panelWidth);
    else if (rows.size > 32)
      rows = Blocks(problem.m, rows.size / 2, strip);
    else
      break;
  }

  const bool isLeftReused = columns.count > 1 && !IsLeftReady(multiplier, problem.a, problem.k);
  const PackedOperand<LeftBlock> left(multiplier, problem.a, PackLeft, rows, depth,
                                      LeftCapacity(multiplier, rows.size, depth.size), isLeftReused);
  const PackedOperand<RightBlock> right(multiplier, problem.b, PackRight, columns, depth,
                                        RightCapacity(multiplier, columns.size, depth.size), rows.count > 1);
  ForEach(left.SharedCount(), inParallel, [&](size_t index) { left.PackShared(index); });
  ForEach(right.SharedCount(), inParallel, [&](size_t index) { right.PackShared(index); });

  const bool isInPlace = problem.result.type == Type::kFloat32 && problem.n % multiplier.columnAlign == 0 &&
                         problem.m % multiplier.rowAlign == 0;
  ForEach(rows.count * columns.count, inParallel, [&](size_t task) {
    const size_t rowBlock = task / columns.count, columnBlock = task % columns.count;
    const Span down = rows[rowBlock], across = columns[columnBlock];
    const size_t stride = isInPlace ? problem.n : columns.size;
    // With one step along the sum, each strip is finished at once and the next can reuse its memory.
    const size_t advance = isInPlace || depth.count > 1 ? stride : 0;
    Scratch<Word> ownLeft(left.OwnCapacity()), ownRight(right.OwnCapacity());
    Scratch<float> ownSums(isInPlace ? 0 : rows.size * stride);
    float* sums =
        isInPlace ? problem.result.Floats() + problem.resultStart + down.start * stride + across.start : ownSums;
    for (size_t step = 0; step < depth.count; step++) {
      const LeftBlock a = left.Get(rowBlock, step, ownLeft);
      const RightBlock b = right.Get(columnBlock, step, ownRight);
      const size_t words = WordsFor(multiplier, depth[step].count);
      for (size_t row = 0; row < down.count; row += strip) {
        const size_t height = std::min(strip, down.count - row);
        const LeftBlock part = {a.words + row * a.rowStride, a.rowStride, a.wordStride};
        float* c = sums + row * advance;
        multiplier.multiply({part, b, height, across.count, words, c, stride, step > 0});
        if (step + 1 < depth.count) continue;
        for (size_t r = 0; r < height; r++) FinishRow(problem, down.start + row + r, across, c + r * stride);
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
  ParallelFor(partCount, [&](size_t part) {
    const size_t start = part * partDepth, depth = std::min(partDepth, problem.k - start);
    const View sums = {reinterpret_cast<char*>(parts + part * size), Type::kFloat32, size};
    MultiplyBlocks({problem.m, problem.n, depth, FromDepth(problem.a, start), FromDepth(problem.b, start), sums});
  });
  ParallelRanges(problem.m, problem.n * (partCount + 1), [&](size_t begin, size_t end) {
    Scratch<float> sums(problem.n);
    for (size_t row = begin; row < end; row++) {
      Ops().fill(0, sums, problem.n);
      for (size_t part = 0; part < partCount; part++) {
        Ops().binary(Binary::kAdd, sums, parts + part * size + row * problem.n, sums, problem.n);
      }
      FinishRow(problem, row, {0, problem.n}, sums);
    }
  });
}

bool SuitsFewRows(const GemmProblem& problem) {
  const Matrix &a = problem.a, &b = problem.b;
  return problem.m <= kFewRows && a.along == Along::kSum && !a.patches && b.along == Along::kSum &&
         b.view.type <= Type::kE5M2 && !NeedsRounding(b);
}

// Decoding a token: each weight is read once from where it lies, at the speed of memory.
void MultiplyFewRows(const GemmProblem& problem) {
  constexpr size_t kLines = 16;
  const Matrix &a = problem.a, &b = problem.b;
  const size_t k = problem.k, stride = RoundUp(k, 16);
  Scratch<float> rows(problem.m * stride);
  for (size_t row = 0; row < problem.m; row++) {
    float* x = rows + row * stride;
    Ops().widen(a.view.At(a.start + row * a.lineStride), a.view.type, x, k);
    if (NeedsRounding(a)) Ops().roundToHalf(x, a.precision, x, k);
  }
  // Each thread gets long runs of memory, which the prefetchers need.
  const size_t tasks = problem.n * k < 2 * kTaskElements ? 1 : 2 * AvailableThreads();
  const Blocks shares(problem.n, CeilDiv(problem.n, tasks), kLines);
  ParallelFor(shares.count, [&](size_t task) {
    const Span share = shares[task];
    Scratch<float> sums(problem.m * share.count);
    for (size_t line = 0; line < share.count; line += kLines) {
      const char* lines = b.view.At(b.start + (share.start + line) * b.lineStride);
      for (size_t row = 0; row < problem.m; row++) {
        Ops().dotLines(rows + row * stride, k, lines, b.view.type, b.lineStride, std::min(kLines, share.count - line),
                       sums + row * share.count + line);
      }
    }
    for (size_t row = 0; row < problem.m; row++) FinishRow(problem, row, share, sums + row * share.count);
  });
}

}  // namespace

void Gemm(const GemmProblem& problem) {
  if (problem.m == 0 || problem.n == 0) return;
  if (problem.k > 0 && SuitsFewRows(problem)) return MultiplyFewRows(problem);
  const size_t partCount = std::min(problem.k / kPartDepth, kMaxParts) & ~size_t{1};
  if (problem.k == 0 || (partCount > 1 && problem.m * problem.n <= kSmallResult))
    return MultiplyInParts(problem, partCount);
  MultiplyBlocks(problem);
}

}  // namespace trencadis
