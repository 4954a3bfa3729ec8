#include "core/scratch.h"

#include <sys/mman.h>

#include <cstdlib>
#include <new>
#include <vector>

namespace trencadis {
namespace {

#if defined(__SANITIZE_ADDRESS__)
// A reused block could be larger than what was asked for, and hide an overrun.
constexpr size_t kLargestKept = 0;
#else
constexpr size_t kLargestKept = size_t{64} << 20;
#endif
constexpr size_t kLargest = size_t{1} << 40;
constexpr size_t kCacheLine = 64, kHugePage = size_t{2} << 20;

void* AllocateAligned(size_t bytes) {
  void* data = nullptr;
  if (posix_memalign(&data, bytes >= kHugePage ? kHugePage : kCacheLine, bytes) != 0) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage) madvise(data, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  return data;
}

struct Stack {
  struct Block {
    void* data = nullptr;
    size_t bytes = 0;

    void Free() {
      std::free(data);
      *this = Block{};
    }
  };
  std::vector<Block> blocks;
  size_t depth = 0;

  ~Stack() {
    for (Block& block : blocks) block.Free();
  }
};

thread_local Stack stack;

}  // namespace

void* PushScratch(size_t count, size_t elementSize) {
  if (count > kLargest) throw std::bad_alloc();
  Stack& own = stack;
  if (own.depth == own.blocks.size()) own.blocks.emplace_back();
  Stack::Block& block = own.blocks[own.depth];
  if (const size_t bytes = count * elementSize; block.bytes < bytes) {
    block.Free();
    block = {AllocateAligned(bytes), bytes};
  }
  own.depth++;
  return block.data;
}

void PopScratch() {
  Stack& own = stack;
  Stack::Block& block = own.blocks[--own.depth];
  if (block.bytes > kLargestKept) block.Free();
}

}  // namespace trencadis
