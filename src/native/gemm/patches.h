#pragma once

#include "core/view.h"

namespace trencadis {

// Where a window's taps fall along one spatial axis.
struct WindowAxis {
  ptrdiff_t sourceSize, targetSize, taps, stride, dilation, pad;
  // The source counts as spread out by this factor, with zeros between its pixels.
  ptrdiff_t spread = 1;

  // The source position under a tap, or -1 over padding.
  ptrdiff_t Source(ptrdiff_t target, ptrdiff_t tap) const {
    ptrdiff_t position = target * stride - pad + tap * dilation;
    if (spread > 1) position = position % spread == 0 ? position / spread : -1;
    return position >= 0 && position < sourceSize ? position : -1;
  }

  // The axis along which a convolution with the flipped filter gives the gradient of this one's source.
  WindowAxis Reversed() const {
    return {targetSize, sourceSize, taps, 1, dilation, (taps - 1) * dilation - pad, stride};
  }
};

// NHWC images seen as a matrix with one line for each target pixel, holding its window. It is never stored whole.
struct Patches {
  WindowAxis rows, columns;
  size_t channels;

  void Gather(const View& images, size_t line, size_t start, size_t n, char* to) const;
};

}  // namespace trencadis
