#pragma once

#include <cstddef>
#include <map>
#include <vector>

#include "core/view.h"

namespace trencadis {

// Free with std::free. Throws std::bad_alloc.
void* AllocateAligned(size_t bytes);

struct MemoryCounters {
  size_t inUse = 0, maxInUse = 0, maxAllocSize = 0, allocs = 0, frees = 0, totalAllocs = 0, totalFrees = 0;
  size_t limit = size_t{1} << 40;
};

// The tensors of one JavaScript thread. Freed blocks are reused, newest first, so they are warm and already mapped.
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

 private:
  void* Take(size_t capacity);
  void Trim(size_t keptBytes);

  std::vector<View> buffers_;
  std::vector<size_t> freeHandles_;
  std::map<size_t, std::vector<void*>> cached_;
  size_t cachedBytes_ = 0, liveBytes_ = 0, peakLiveBytes_ = 0;
};

}  // namespace trencadis
