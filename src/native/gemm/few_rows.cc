#include "gemm/few_rows.h"

#include "core/threads.h"
#include "gemm/line_reader.h"

namespace trencadis {
namespace {

constexpr size_t kFewRows = 3;
// Lines that stay in the first-level cache while each row passes over them.
constexpr size_t kLines = 16;
constexpr size_t kTaskBytes = size_t{32} << 10;

// Runs dots(row, lines, count, sums) over all lines of the right operand.
template <class Dots>
void ShareLines(const GemmProblem& problem, const Dots& dots) {
  const Matrix& b = problem.b;
  const size_t size = RoundUp(CeilDiv(kTaskBytes, problem.k * SizeOf(b.view.type)), 2 * kLines);
  ParallelWalk(CeilDiv(problem.n, size), [&](Tasks& tasks) {
    Scratch<float> sums(problem.m * size);
    for (size_t task; tasks.Next(task);) {
      const Span share = {task * size, std::min(size, problem.n - task * size)};
      // The scales have left the cache since the last token, and waiting for them would stall the stream of weights.
      for (size_t i = 0; problem.epilogue.columnScales && i < share.count; i += 16)
        __builtin_prefetch(problem.epilogue.columnScales + share.start + i);
      for (size_t line = 0; line < share.count; line += kLines) {
        const char* lines = b.view.At(b.start + (share.start + line) * b.lineStride);
        for (size_t row = 0; row < problem.m; row++)
          dots(row, lines, std::min(kLines, share.count - line), sums + row * size + line);
      }
      Finish(problem, {0, problem.m}, share, sums, size);
    }
  });
}

}  // namespace

bool SuitsFewRows(const GemmProblem& problem) {
  const Matrix &a = problem.a, &b = problem.b;
  return problem.m <= kFewRows && a.along == Along::kSum && !a.patches && b.along == Along::kSum &&
         b.view.type <= Type::kE5M2 && !NeedsRounding(b);
}

void MultiplyFewRows(const GemmProblem& problem) {
  const Matrix &a = problem.a, &b = problem.b;
  const VectorOps& ops = Ops();
  const PairDots* pairs = FitsBfloat16(a) && FitsBfloat16(b) ? activePath->pairDots : nullptr;
  const Multiplier& multiplier = pairs ? *activePath->bfloat16 : *activePath->float32;
  const size_t k = problem.k, stride = RoundUp(k, pairs ? pairs->step : 16) / ValuesPerWord(multiplier);
  Scratch<Word> rows(problem.m * stride);
  LineReader reader(multiplier, a);
  for (size_t row = 0; row < problem.m; row++) {
    reader.Copy(row, {0, k}, rows + row * stride, stride);
    if (pairs) pairs->arrange(reinterpret_cast<uint16_t*>(rows + row * stride), k, b.view.type);
  }
  ShareLines(problem, [&](size_t row, const char* lines, size_t count, float* sums) {
    const Word* x = rows + row * stride;
    if (pairs)
      return pairs->dotLines(reinterpret_cast<const uint16_t*>(x), k, lines, b.view.type, b.lineStride, count, sums);
    ops.dotLines(reinterpret_cast<const float*>(x), k, lines, b.view.type, b.lineStride, count, sums);
  });
}

}  // namespace trencadis
