#pragma once

#include <algorithm>
#include <cstddef>

#include "core/types.h"

namespace trencadis {

constexpr size_t kMaxThreads = 1024;

void SetThreadCount(size_t count);

// How many threads a loop started here would get: 1 inside another parallel loop.
size_t AvailableThreads();

// From now on, the loops that this thread starts run on it alone.
void LeaveThreadPoolToOthers();

// The tasks that one thread gets. They are mostly neighbours, so it keeps its part of a tensor from loop to loop.
class Tasks {
 public:
  static Tasks Alone(size_t count) { return Tasks(false, count); }
  static Tasks Pooled(size_t thread) { return Tasks(true, thread); }
  bool Next(size_t& task);

 private:
  Tasks(bool isPooled, size_t extent) : isPooled_(isPooled), extent_(extent) {}

  const bool isPooled_;
  // The count and the tasks taken, or in the pool, the thread's number and the shares that it has found empty.
  const size_t extent_;
  size_t done_ = 0;
};

using Walk = void (*)(const void* context, Tasks& tasks);
void RunTasks(size_t count, Walk walk, const void* context);

// Runs body(tasks) once on each thread, which can so keep things from one task to the next. Rethrows its exceptions.
template <class Body>
void ParallelWalk(size_t count, const Body& body) {
  RunTasks(count, [](const void* context, Tasks& tasks) { (*static_cast<const Body*>(context))(tasks); }, &body);
}

// Runs body(0) to body(count - 1) in any order.
template <class Body>
void ParallelFor(size_t count, const Body& body) {
  if (count == 1) return body(size_t{0});
  ParallelWalk(count, [&](Tasks& tasks) {
    for (size_t task; tasks.Next(task);) body(task);
  });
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
