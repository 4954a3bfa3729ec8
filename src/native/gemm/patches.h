#pragma once

#include "core/view.h"

namespace trencadis {

// Where a window's taps fall along one spatial axis.
struct WindowAxis {
  ptrdiff_t sourceSize, targetSize, taps, stride, dilation, pad;

  // The source position under a tap, or -1 over padding.
  ptrdiff_t Source(ptrdiff_t target, ptrdiff_t tap) const {
    const ptrdiff_t position = target * stride - pad + tap * dilation;
    return position >= 0 && position < sourceSize ? position : -1;
  }
};

// NHWC images seen as a matrix with one line for each target pixel, holding its window. It is never stored whole.
struct Patches {
  WindowAxis rows, columns;
  size_t channels;

  void Gather(const View& images, size_t line, size_t start, size_t n, char* to) const;
};

}  // namespace trencadis
