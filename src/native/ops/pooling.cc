// Max and average pooling, on one widened image at a time. Padding counts towards neither.
#include "core/threads.h"
#include "isa/layer_table.h"
#include "ops/window.h"

namespace trencadis {
namespace {

struct Pooling : Window {
  explicit Pooling(Call& call) : Window(call) {
    Require(inChannels == outChannels, "the channel counts must be equal");
    Require(rows.dilation == 1 && columns.dilation == 1, "pooling has no dilation");
  }

  size_t InSize() const { return InPixels() * inChannels; }
  size_t OutSize() const { return OutPixels() * inChannels; }

  // Runs body(window, where it starts in the input, where its pixel is in the output) over one image.
  template <class Body>
  void ForEachWindow(const Body& body) const {
    const auto inside = [](const WindowAxis& axis, ptrdiff_t target) {
      const ptrdiff_t start = target * axis.stride - axis.pad;
      const size_t first = std::clamp<ptrdiff_t>(start, 0, axis.sourceSize - 1);
      const ptrdiff_t count = std::min(start + axis.taps, axis.sourceSize) - std::max<ptrdiff_t>(start, 0);
      return std::pair<size_t, size_t>(first, std::max<ptrdiff_t>(count, 0));
    };
    const size_t rowStride = columns.sourceSize * inChannels;
    size_t target = 0;
    for (ptrdiff_t y = 0; y < rows.targetSize; y++) {
      const auto [top, height] = inside(rows, y);
      for (ptrdiff_t x = 0; x < columns.targetSize; x++, target += inChannels) {
        const auto [left, width] = inside(columns, x);
        body(PoolWindow{height, width, rowStride, inChannels}, top * rowStride + left * inChannels, target);
      }
    }
  }
};

void RunPool(Call& call) {
  const Pooling p(call);
  const View x = p.ReadInput(call), y = p.ReadOutput(call);
  const auto pool = call.Flag() ? Layers().averagePool : Layers().maxPool;
  ParallelRanges(p.batch, p.InSize(), [&](size_t begin, size_t end) {
    Scratch<float> inputs(x.type == Type::kFloat32 ? 0 : p.InSize()), outputs(p.OutSize());
    for (size_t image = begin; image < end; image++) {
      const float* in = x.Load(image * p.InSize(), p.InSize(), inputs);
      float* out = y.Target(image * p.OutSize(), outputs);
      p.ForEachWindow([&](const PoolWindow& window, size_t from, size_t to) { pool(window, in + from, out + to); });
      y.Commit(image * p.OutSize(), p.OutSize(), out);
    }
  });
}

void PoolGradient(Call& call) {
  const Pooling p(call);
  const View x = p.ReadInput(call), dy = p.ReadOutput(call), dx = p.ReadInput(call);
  const bool isAverage = call.Flag();
  const LayerOps& ops = Layers();
  ParallelRanges(p.batch, p.InSize(), [&](size_t begin, size_t end) {
    Scratch<float> inputs(p.InSize()), gradients(p.OutSize()), results(p.InSize());
    for (size_t image = begin; image < end; image++) {
      const float* in = isAverage ? nullptr : x.Load(image * p.InSize(), p.InSize(), inputs);
      const float* gradient = dy.Load(image * p.OutSize(), p.OutSize(), gradients);
      float* out = dx.Target(image * p.InSize(), results);
      Ops().fill(0, out, p.InSize());
      p.ForEachWindow([&](const PoolWindow& window, size_t from, size_t to) {
        if (isAverage) return ops.averagePoolGradient(window, gradient + to, out + from);
        ops.maxPoolGradient(window, in + from, gradient + to, out + from);
      });
      dx.Commit(image * p.InSize(), p.InSize(), out);
    }
  });
}

const Exports exports = {{"pool", RunPool}, {"poolGradient", PoolGradient}};

}  // namespace
}  // namespace trencadis
