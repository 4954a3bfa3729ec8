#include "core/scratch.h"

#include <new>
#include <vector>

#include "system/system.h"

namespace trencadis {
namespace {

#if defined(__SANITIZE_ADDRESS__)
// A reused block could be larger than what was asked for, and hide an overrun.
constexpr size_t kLargestKept = 0;
#else
constexpr size_t kLargestKept = size_t{64} << 20;
#endif
constexpr size_t kLargest = size_t{1} << 40;

struct Stack {
  struct Block {
    void* data = nullptr;
    size_t bytes = 0;

    void Free() {
      os::FreeAligned(data);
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
    void* data = os::AllocateAligned(bytes);
    if (!data) throw std::bad_alloc();
    block = {data, bytes};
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
