#pragma once

#include "core/view.h"

namespace trencadis {

// Fetches a stretch of a buffer into the second-level cache piece by piece, while the core works on another.
class Prefetcher {
 public:
  Prefetcher(const View& view, size_t start, size_t count, size_t pieces = 1)
      : next_(view.At(std::min(start, view.count))),
        end_(view.At(std::min(start + count, view.count))),
        step_(CeilDiv(count * SizeOf(view.type), pieces)) {}

  void Advance() {
    for (size_t done = 0; done < step_ && next_ < end_; done += 64, next_ += 64) __builtin_prefetch(next_, 0, 2);
  }

 private:
  const char *next_, *end_;
  const size_t step_;
};

}  // namespace trencadis
