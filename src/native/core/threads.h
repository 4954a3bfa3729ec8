#pragma once

#include <algorithm>
#include <cstddef>

#include "core/types.h"

namespace trencadis {

constexpr size_t kMaxThreads = 1024;

void SetThreadCount(size_t count);

// How many threads a loop started here would get: 1 inside another parallel loop.
size_t AvailableThreads();

void RunTasks(size_t count, void (*task)(const void*, size_t), const void* context);

// Runs body(0) to body(count - 1) in any order. An exception in one of them is rethrown here.
template <class Body>
void ParallelFor(size_t count, const Body& body) {
  if (count == 1) return body(size_t{0});
  RunTasks(count, [](const void* context, size_t index) { (*static_cast<const Body*>(context))(index); }, &body);
}

// Below this many elements, handing work to another thread costs more than it saves.
constexpr size_t kTaskElements = 16384;

// Items of `itemSize` elements that make a task. It ignores the thread count, so sums by task are reproducible.
inline size_t ItemsPerTask(size_t count, size_t itemSize, size_t maxTasks = 256) {
  return std::max(CeilDiv(kTaskElements, std::max<size_t>(itemSize, 1)), CeilDiv(count, maxTasks));
}

// Runs body(begin, end) over ranges that cover `count` items of `itemSize` elements.
template <class Body>
void ParallelRanges(size_t count, size_t itemSize, const Body& body) {
  const size_t step = ItemsPerTask(count, itemSize);
  ParallelFor(CeilDiv(count, step), [&](size_t task) { body(task * step, std::min(count, (task + 1) * step)); });
}

}  // namespace trencadis
