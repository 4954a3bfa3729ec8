#pragma once

#include "core/threads.h"
#include "gemm/gemm.h"

namespace trencadis {

// Equal blocks that cover an axis.
struct Blocks {
  size_t total, size, count;

  Blocks(size_t total, size_t largest, size_t align)
      : total(total), size(RoundUp(CeilDiv(total, CeilDiv(total, largest)), align)), count(CeilDiv(total, size)) {}

  Span operator[](size_t index) const { return {index * size, std::min(size, total - index * size)}; }
};

// The size of one core's second-level cache.
size_t SecondLevelWords();

// Rows that make one task.
Blocks RowBands(const GemmProblem& problem, const Multiplier& multiplier);

// Blocks of whole panels that stay in the cache while `bands` pass over them. Their count aims at a `multiple`.
Blocks ColumnBlocks(const GemmProblem& problem, size_t panel, size_t words, size_t bands, size_t multiple);

inline bool IsWorthThreads(const GemmProblem& problem) {
  constexpr size_t kLeastMultiplyAdds = size_t{1} << 18;
  return AvailableThreads() > 1 && problem.m * problem.n >= kLeastMultiplyAdds / problem.k;
}

// As ParallelWalk, unless the product is too small for that.
template <class Body>
void WalkTasks(const GemmProblem& problem, size_t count, const Body& body) {
  Tasks all = Tasks::Alone(count);
  IsWorthThreads(problem) ? ParallelWalk(count, body) : body(all);
}

// Whether the micro-kernel can write its sums straight into the result.
inline bool SumsInPlace(const GemmProblem& problem, const Multiplier& multiplier) {
  return problem.result.type == Type::kFloat32 && !problem.addsToResult && problem.n % multiplier.columnAlign == 0 &&
         problem.m % multiplier.rowAlign == 0;
}

}  // namespace trencadis
