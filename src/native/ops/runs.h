#pragma once

#include "core/threads.h"
#include "core/view.h"

namespace trencadis {

struct alignas(64) RunBuffer {
  float values[kRun];
  operator float*() { return values; }
};

// Runs body(start, n) over a range, a run at a time.
template <class Body>
void ForEachRun(size_t begin, size_t end, const Body& body) {
  for (size_t start = begin; start < end; start += kRun) body(start, std::min(kRun, end - start));
}

template <class Body>
void ParallelRuns(size_t count, const Body& body) {
  ParallelRanges(CeilDiv(count, kRun), kRun,
                 [&](size_t begin, size_t end) { ForEachRun(begin * kRun, std::min(count, end * kRun), body); });
}

// Sums term(begin, end) over ranges of items, in an order that does not depend on the threads.
template <class Term>
double ParallelSum(size_t count, size_t itemSize, const Term& term) {
  const size_t step = ItemsPerTask(count, itemSize), tasks = CeilDiv(count, step);
  Scratch<double> parts(tasks);
  ParallelFor(tasks, [&](size_t task) { parts[task] = term(task * step, std::min(count, (task + 1) * step)); });
  double total = 0;
  for (size_t task = 0; task < tasks; task++) total += parts[task];
  return total;
}

// As ParallelSum, for a whole row of sums: add(begin, end, sums) adds its items' share to `sums`.
template <class Add>
void ParallelSumInto(const View& result, size_t count, size_t itemSize, const Add& add) {
  constexpr size_t kMaxParts = 32;
  const size_t step = ItemsPerTask(count, itemSize, kMaxParts), tasks = CeilDiv(count, step);
  const size_t width = result.count, stride = RoundUp(width, 16);
  Scratch<float> parts((tasks + 1) * stride);
  float* total = parts + tasks * stride;
  ParallelFor(tasks, [&](size_t task) {
    Ops().fill(0, parts + task * stride, width);
    add(task * step, std::min(count, (task + 1) * step), parts + task * stride);
  });
  Ops().fill(0, total, width);
  for (size_t task = 0; task < tasks; task++) Ops().binary(Binary::kAdd, total, parts + task * stride, total, width);
  result.Commit(0, width, total);
}

}  // namespace trencadis
