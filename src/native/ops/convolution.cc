// Convolution and its filter's gradient as products with a matrix of patches. The input's gradient is a convolution
// too.
#include "gemm/sliding.h"
#include "ops/products.h"
#include "ops/window.h"

namespace trencadis {
namespace {

struct Convolution {
  Window window;
  View x, filter, y;
  Type precision;

  explicit Convolution(Call& call)
      : window(call),
        x(window.ReadInput(call)),
        filter(call.Buffer().Sized({window.Taps(), window.inChannels, window.outChannels})),
        y(window.ReadOutput(call)),
        precision(ReadPrecision(call)) {}
};

void Convolve(Call& call) {
  const Convolution c(call);
  const Window& w = c.window;
  const Unary activation = ReadActivation(call);
  const Widened bias(ReadVector(call, w.outChannels));
  const Patches patches = {w.rows, w.columns, w.inChannels};
  const size_t depth = w.Taps() * w.inChannels;
  MultiplyPatches({w.batch * w.OutPixels(),
                   w.outChannels,
                   depth,
                   {c.x, 0, depth, Along::kSum, c.precision, &patches},
                   {c.filter, 0, w.outChannels, Along::kResult, c.precision},
                   c.y,
                   0,
                   {1, nullptr, nullptr, bias, activation}});
}

void FilterGradient(Call& call) {
  const Convolution c(call);
  const Window& w = c.window;
  const Patches patches = {w.rows, w.columns, w.inChannels};
  const size_t length = w.Taps() * w.inChannels;
  MultiplyPatches({length,
                   w.outChannels,
                   w.batch * w.OutPixels(),
                   {c.x, 0, length, Along::kResult, c.precision, &patches},
                   {c.y, 0, w.outChannels, Along::kResult, c.precision},
                   c.filter});
}

const Exports exports = {{"convolve", Convolve}, {"convolveFilterGradient", FilterGradient}};

}  // namespace
}  // namespace trencadis
