#include "core/pool.h"

#include <cstdlib>
#include <new>

namespace trencadis {
namespace {

#if defined(__SANITIZE_ADDRESS__)
// The sanitizer guards only what malloc hands out.
constexpr size_t kArenaBytes = SIZE_MAX;
#else
// Below this, the C library's allocator reuses memory well by itself.
constexpr size_t kArenaBytes = size_t{64} << 10;
#endif

size_t BytesOf(const View& buffer) { return buffer.count * SizeOf(buffer.type); }

}  // namespace

Pool::~Pool() {
  for (const auto& loan : loans_) loan.second.wait();
  for (const View& buffer : buffers_) {
    if (BytesOf(buffer) < kArenaBytes) std::free(buffer.data);
  }
}

size_t Pool::Allocate(Type type, size_t count) {
  const size_t bytes = Product({count, SizeOf(type)});
  if (bytes > counters.limit || counters.inUse + bytes > counters.limit) throw std::bad_alloc();
  if (freeHandles_.empty()) {
    buffers_.emplace_back();
    freeHandles_.push_back(buffers_.size());
  }
  char* data = bytes < kArenaBytes ? static_cast<char*>(std::malloc(std::max<size_t>(bytes, 1))) : arena_.Take(bytes);
  if (!data) throw std::bad_alloc();
  const size_t handle = freeHandles_.back();
  freeHandles_.pop_back();
  buffers_[handle - 1] = {data, type, count};
  counters.maxInUse = std::max(counters.maxInUse, counters.inUse += bytes);
  counters.maxAllocSize = std::max(counters.maxAllocSize, bytes);
  counters.allocs++, counters.totalAllocs++;
  return handle;
}

void Pool::Release(size_t handle) {
  const View buffer = Get(handle);
  if (const auto loan = loans_.extract(handle)) loan.mapped().wait();
  const size_t bytes = BytesOf(buffer);
  buffers_[handle - 1] = View{};
  freeHandles_.push_back(handle);
  bytes < kArenaBytes ? std::free(buffer.data) : arena_.Give(buffer.data, bytes);
  counters.inUse -= bytes;
  counters.frees++, counters.totalFrees++;
}

const View& Pool::Get(size_t handle) const {
  Require(handle >= 1 && handle <= buffers_.size() && buffers_[handle - 1].data, "a buffer does not exist");
  return buffers_[handle - 1];
}

}  // namespace trencadis
