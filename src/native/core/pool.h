#pragma once

#include <cstddef>
#include <future>
#include <unordered_map>
#include <vector>

#include "core/arena.h"
#include "core/view.h"

namespace trencadis {

struct MemoryCounters {
  size_t inUse = 0, maxInUse = 0, maxAllocSize = 0, allocs = 0, frees = 0, totalAllocs = 0, totalFrees = 0;
  size_t limit = size_t{1} << 40;
};

// The tensors of one JavaScript thread.
class Pool {
 public:
  MemoryCounters counters;

  Pool() = default;
  Pool(const Pool&) = delete;
  ~Pool();

  // Handles start at 1.
  size_t Allocate(Type type, size_t count);
  void Release(size_t handle);
  const View& Get(size_t handle) const;
  // Another thread works on the buffer until `returned` is ready, so releasing it waits for that.
  void Lend(size_t handle, std::shared_future<void> returned) { loans_[handle] = std::move(returned); }

 private:
  std::vector<View> buffers_;
  std::vector<size_t> freeHandles_;
  std::unordered_map<size_t, std::shared_future<void>> loans_;
  Arena arena_;
};

}  // namespace trencadis
