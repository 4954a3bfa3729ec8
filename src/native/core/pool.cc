#include "core/pool.h"

#include <sys/mman.h>

#include <cstdlib>
#include <new>

namespace trencadis {
namespace {

constexpr size_t kCacheLine = 64;
constexpr size_t kHugePage = size_t{2} << 20;
constexpr size_t kSpareBytes = size_t{32} << 20;

// Eight size classes between two powers of two, so at most an eighth of a block is wasted.
size_t CapacityFor(size_t bytes) {
  if (bytes <= 8 * kCacheLine) return RoundUp(std::max<size_t>(bytes, 1), kCacheLine);
  return RoundUp(bytes, size_t{1} << (60 - __builtin_clzll(bytes - 1)));
}

}  // namespace

void* AllocateAligned(size_t bytes) {
  void* data = nullptr;
  if (posix_memalign(&data, bytes >= kHugePage ? kHugePage : kCacheLine, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage) madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return data;
}

Pool::~Pool() {
  for (const View& buffer : buffers_) std::free(buffer.data);
  Trim(0);
}

void Pool::Trim(size_t keptBytes) {
  for (auto entry = cached_.rbegin(); entry != cached_.rend(); ++entry) {
    auto& [capacity, blocks] = *entry;
    for (; cachedBytes_ > keptBytes && !blocks.empty(); blocks.pop_back()) {
      std::free(blocks.back());
      cachedBytes_ -= capacity;
    }
  }
}

void* Pool::Take(size_t capacity) {
  std::vector<void*>& blocks = cached_[capacity];
  if (!blocks.empty()) {
    void* data = blocks.back();
    blocks.pop_back();
    cachedBytes_ -= capacity;
    return data;
  }
  // Shapes that keep changing must not make the cache grow without end.
  const size_t live = liveBytes_ + capacity, peak = std::max(peakLiveBytes_, live);
  Trim(peak + peak / 2 + kSpareBytes - live);
  return AllocateAligned(capacity);
}

size_t Pool::Allocate(Type type, size_t count) {
  const size_t bytes = Product({count, SizeOf(type)});
  if (bytes > counters.limit || counters.inUse + bytes > counters.limit) throw std::bad_alloc();
  if (freeHandles_.empty()) {
    buffers_.emplace_back();
    freeHandles_.push_back(buffers_.size());
  }
  const size_t capacity = CapacityFor(bytes), handle = freeHandles_.back();
  buffers_[handle - 1] = {static_cast<char*>(Take(capacity)), type, count};
  freeHandles_.pop_back();
  peakLiveBytes_ = std::max(peakLiveBytes_, liveBytes_ += capacity);
  counters.maxInUse = std::max(counters.maxInUse, counters.inUse += bytes);
  counters.maxAllocSize = std::max(counters.maxAllocSize, bytes);
  counters.allocs++, counters.totalAllocs++;
  return handle;
}

void Pool::Release(size_t handle) {
  const View buffer = Get(handle);
  const size_t bytes = buffer.count * SizeOf(buffer.type), capacity = CapacityFor(bytes);
  buffers_[handle - 1] = View{};
  freeHandles_.push_back(handle);
  cached_[capacity].push_back(buffer.data);
  cachedBytes_ += capacity, liveBytes_ -= capacity;
  counters.inUse -= bytes;
  counters.frees++, counters.totalFrees++;
}

const View& Pool::Get(size_t handle) const {
  Require(handle >= 1 && handle <= buffers_.size() && buffers_[handle - 1].data, "a buffer does not exist");
  return buffers_[handle - 1];
}

}  // namespace trencadis
