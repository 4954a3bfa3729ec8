#pragma once

#include "core/call.h"

namespace trencadis {

constexpr size_t kMaxRank = 8;

struct Shape {
  std::vector<size_t> sizes;
  size_t count = 1;

  explicit Shape(Call& call) : sizes(call.Sizes()) {
    Require(!sizes.empty() && sizes.size() <= kMaxRank, "a shape must have from 1 to 8 axes");
    for (size_t size : sizes) count = Product({count, size});
  }
};

// A buffer seen through strides, which may be zero or negative. All that it can reach has been checked.
struct Strided {
  View view;
  ptrdiff_t start;
  std::vector<ptrdiff_t> strides;

  Strided(Call& call, const Shape& shape, bool hasStart)
      : view(call.Buffer()), start(hasStart ? call.Size() : 0), strides(call.Integers()) {
    Require(strides.size() == shape.sizes.size(), "there must be one stride for each axis");
    if (shape.count == 0) return;
    size_t forward = 0, backward = 0;
    for (size_t axis = 0; axis < strides.size(); axis++) {
      const size_t reach = Product({shape.sizes[axis] - 1, static_cast<size_t>(std::abs(strides[axis]))});
      (strides[axis] < 0 ? backward : forward) += std::min(reach, view.count);
    }
    Require(backward <= static_cast<size_t>(start) && start + forward < view.count, "strides reach outside a buffer");
  }
};

// Walks the rows of a strided tensor, where a row is all that the axes from `rank` on hold.
class RowCursor {
 public:
  RowCursor(const Shape& shape, const Strided& tensor, size_t rank, size_t row)
      : offset(tensor.start), sizes_(shape.sizes.data()), strides_(tensor.strides.data()), rank_(rank) {
    for (size_t axis = rank; axis-- > 0; row /= sizes_[axis]) {
      index_[axis] = row % sizes_[axis];
      offset += static_cast<ptrdiff_t>(index_[axis]) * strides_[axis];
    }
  }

  void Advance() {
    for (size_t axis = rank_; axis-- > 0;) {
      offset += strides_[axis];
      if (++index_[axis] < sizes_[axis]) return;
      offset -= static_cast<ptrdiff_t>(sizes_[axis]) * strides_[axis];
      index_[axis] = 0;
    }
  }

  ptrdiff_t offset;

 private:
  const size_t* sizes_;
  const ptrdiff_t* strides_;
  size_t rank_, index_[kMaxRank] = {};
};

}  // namespace trencadis
