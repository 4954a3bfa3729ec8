#pragma once

#include <cstddef>
#include <map>

namespace trencadis {

// Hands out large blocks from mapped regions, tightest fit first, and joins free neighbours. Memory freed at one
// size therefore serves any other, and a training step touches little more than its peak and takes no page faults.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena();

  // Throws std::bad_alloc.
  char* Take(size_t bytes);
  void Give(char* block, size_t bytes);

 private:
  using Spans = std::map<char*, size_t>;

  Spans::iterator Grow(size_t bytes);
  void Commit(char* block, size_t bytes);
  bool IsWholeRegion(Spans::const_iterator span) const;

  Spans regions_, free_;
  // How much of each region, from its start, has ever been handed out.
  Spans committed_;
};

}  // namespace trencadis
