#pragma once

#include "core/call.h"
#include "gemm/patches.h"

namespace trencadis {

// The geometry of a convolution or pooling over NHWC images.
struct Window {
  size_t batch, inChannels, outChannels;
  WindowAxis rows, columns;

  explicit Window(Call& call) {
    const std::vector<ptrdiff_t> n = call.Integers();
    Require(n.size() == 15, "a window has 15 numbers");
    for (size_t i = 0; i < n.size(); i++)
      Require(n[i] < (1 << 24) && n[i] > (i < 13 ? 0 : -(1 << 24)), "a window's size is out of range");
    batch = n[0], inChannels = n[3], outChannels = n[6];
    rows = {n[1], n[4], n[7], n[9], n[11], n[13]};
    columns = {n[2], n[5], n[8], n[10], n[12], n[14]};
  }

  size_t Taps() const { return rows.taps * columns.taps; }
  size_t InPixels() const { return rows.sourceSize * columns.sourceSize; }
  size_t OutPixels() const { return rows.targetSize * columns.targetSize; }
  View ReadInput(Call& call) const { return call.Buffer().Sized({batch, InPixels(), inChannels}); }
  View ReadOutput(Call& call) const { return call.Buffer().Sized({batch, OutPixels(), outChannels}); }
};

}  // namespace trencadis
