#include "gemm/blocks.h"

#include "system/system.h"

namespace trencadis {

size_t SecondLevelWords() {
  static const size_t words = std::clamp<size_t>(os::SecondLevelCacheBytes(), 512 << 10, 2 << 20) / sizeof(Word);
  return words;
}

Blocks ColumnBlocks(const GemmProblem& problem, size_t panel, size_t words, size_t bands, size_t multiple) {
  const size_t panels = CeilDiv(problem.n, panel);
  const size_t fitting = bands == 1 ? 1 : std::max<size_t>(SecondLevelWords() * 2 / 5 / (words * panel), 1);
  const size_t count = RoundUp(CeilDiv(panels, fitting), multiple);
  return Blocks(problem.n, CeilDiv(panels, count) * panel, panel);
}

Blocks RowBands(const GemmProblem& problem, const Multiplier& multiplier) {
  constexpr size_t kBandRows = 48;
  return Blocks(problem.m, RoundUp(kBandRows, multiplier.stripRows), multiplier.stripRows);
}

}  // namespace trencadis
