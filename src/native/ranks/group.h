// Collectives on buffers, over either link.
#pragma once

#include "core/view.h"
#include "ranks/link.h"

namespace trencadis {

// A list of ranks in rising order, this one among them.
class Group {
 public:
  using Sizes = std::vector<size_t>;

  Group(Link& link, Sizes members);

  // Member i gets the reduction of everyone's x[starts[i], starts[i] + counts[i]), each times its rank's factor.
  void Reduce(const View& x, const Sizes& starts, const Sizes& counts, const View& y, size_t yStart, bool isMax,
              const float* factors) const;
  // y becomes the members' parts, end to end. This rank's is in x, from xStart on.
  void Gather(const View& x, size_t xStart, const Sizes& counts, const View& y) const;

  Link& link;
  const Sizes members;
  const size_t size, own;

 private:
  uint32_t Tag(size_t operation, Type type, const Sizes& counts) const;
  template <class Round>
  void InRounds(Type type, const Sizes& counts, const Round& round) const;
};

}  // namespace trencadis
