// Windows that keep channels apart: depthwise convolution and pooling. Each works on one widened image at a time.
#include <cmath>

#include "ops/runs.h"
#include "ops/window.h"

namespace trencadis {
namespace {

struct ChannelWindow : Window {
  explicit ChannelWindow(Call& call) : Window(call) {
    Require(inChannels == outChannels, "the channel counts must be equal");
  }

  size_t Work() const { return OutPixels() * Taps() * inChannels; }
  View ReadFilter(Call& call) const { return call.Buffer().Sized({Taps(), inChannels}); }
};

// One image of a batch, as floats.
class Image {
 public:
  Image(const View& images, size_t batch)
      : images_(images), size_(images.count / batch), buffer_(images.type == Type::kFloat32 ? 0 : size_) {}

  const float* Load(size_t index) const { return images_.Load(index * size_, size_, buffer_); }

  // Hands write(values) an image that starts as all `initial`, and stores it.
  template <class Write>
  void Produce(size_t index, float initial, const Write& write) const {
    float* values = images_.Target(index * size_, buffer_);
    Ops().fill(initial, values, size_);
    write(values);
    images_.Commit(index * size_, size_, values);
  }

 private:
  const View& images_;
  const size_t size_;
  Scratch<float> buffer_;
};

// Runs body(output pixel, values of `from`, values of `to`) over a batch.
template <class Body>
void MapImages(const ChannelWindow& w, const View& from, const View& to, float initial, const Body& body) {
  ParallelRanges(w.batch, w.Work(), [&](size_t begin, size_t end) {
    const Image source(from, w.batch), target(to, w.batch);
    for (size_t index = begin; index < end; index++) {
      const float* in = source.Load(index);
      target.Produce(index, initial, [&](float* out) {
        for (size_t pixel = 0; pixel < w.OutPixels(); pixel++) body(pixel, in, out);
      });
    }
  });
}

template <bool kIsGradient>
void Depthwise(Call& call) {
  const ChannelWindow w(call);
  const View x = w.ReadInput(call);
  const Widened filter(w.ReadFilter(call));
  const View y = w.ReadOutput(call);
  const size_t n = w.inChannels;
  const VectorOps& ops = Ops();
  MapImages(w, kIsGradient ? y : x, kIsGradient ? x : y, 0, [&](size_t pixel, const float* in, float* out) {
    w.ForEachTap(pixel, [&](size_t source, size_t tap) {
      float* sums = out + (kIsGradient ? source : pixel) * n;
      ops.multiplyAdd(in + (kIsGradient ? pixel : source) * n, filter + tap * n, sums, sums, n);
    });
  });
}

void DepthwiseFilterGradient(Call& call) {
  const ChannelWindow w(call);
  const View x = w.ReadInput(call), dFilter = w.ReadFilter(call), dy = w.ReadOutput(call);
  const size_t n = w.inChannels;
  const VectorOps& ops = Ops();
  ParallelSumInto(dFilter, w.batch, w.Work(), [&](size_t begin, size_t end, float* sums) {
    const Image inputs(x, w.batch), gradients(dy, w.batch);
    for (size_t index = begin; index < end; index++) {
      const float *in = inputs.Load(index), *gradient = gradients.Load(index);
      for (size_t pixel = 0; pixel < w.OutPixels(); pixel++) {
        w.ForEachTap(pixel, [&](size_t source, size_t tap) {
          ops.multiplyAdd(in + source * n, gradient + pixel * n, sums + tap * n, sums + tap * n, n);
        });
      }
    }
  });
}

// Padding does not count towards an average.
float InverseTapCount(const Window& w, size_t pixel) {
  size_t count = 0;
  w.ForEachTap(pixel, [&](size_t, size_t) { count++; });
  return 1 / static_cast<float>(std::max<size_t>(count, 1));
}

void CombineTaps(const Window& w, Binary op, size_t pixel, const float* image, float* result) {
  const VectorOps& ops = Ops();
  w.ForEachTap(pixel, [&](size_t source, size_t) {
    ops.binary(op, result, image + source * w.inChannels, result, w.inChannels);
  });
}

void RunPool(Call& call) {
  const ChannelWindow w(call);
  const View x = w.ReadInput(call), y = w.ReadOutput(call);
  const bool isAverage = call.Flag();
  const size_t n = w.inChannels;
  MapImages(w, x, y, isAverage ? 0 : -INFINITY, [&](size_t pixel, const float* in, float* out) {
    float* result = out + pixel * n;
    CombineTaps(w, isAverage ? Binary::kAdd : Binary::kMaximumSkippingNan, pixel, in, result);
    if (isAverage) Ops().affine(result, InverseTapCount(w, pixel), nullptr, nullptr, result, n);
  });
}

// Of equal maxima, the first gets the gradient.
void MaxPoolGradient(const ChannelWindow& w, const View& x, const View& dy, const View& dx) {
  const size_t n = w.inChannels;
  const VectorOps& ops = Ops();
  ParallelRanges(w.batch, w.Work(), [&](size_t begin, size_t end) {
    const Image inputs(x, w.batch), gradients(dy, w.batch), results(dx, w.batch);
    Scratch<float> max(n), unrouted(n);
    for (size_t index = begin; index < end; index++) {
      const float *in = inputs.Load(index), *gradient = gradients.Load(index);
      results.Produce(index, 0, [&](float* out) {
        for (size_t pixel = 0; pixel < w.OutPixels(); pixel++) {
          ops.fill(-INFINITY, max, n);
          CombineTaps(w, Binary::kMaximumSkippingNan, pixel, in, max);
          std::copy_n(gradient + pixel * n, n, static_cast<float*>(unrouted));
          w.ForEachTap(pixel, [&](size_t source, size_t) {
            ops.routeToMax(in + source * n, max, unrouted, out + source * n, n);
          });
        }
      });
    }
  });
}

void PoolGradient(Call& call) {
  const ChannelWindow w(call);
  const View x = w.ReadInput(call), dy = w.ReadOutput(call), dx = w.ReadInput(call);
  if (const bool isAverage = call.Flag(); !isAverage) return MaxPoolGradient(w, x, dy, dx);
  const size_t n = w.inChannels;
  MapImages(w, dy, dx, 0, [&](size_t pixel, const float* in, float* out) {
    const float share = InverseTapCount(w, pixel);
    w.ForEachTap(pixel, [&](size_t source, size_t) {
      Ops().affine(in + pixel * n, share, nullptr, out + source * n, out + source * n, n);
    });
  });
}

const Exports exports = {{"depthwise", Depthwise<false>},
                         {"depthwiseInputGradient", Depthwise<true>},
                         {"depthwiseFilterGradient", DepthwiseFilterGradient},
                         {"pool", RunPool},
                         {"poolGradient", PoolGradient}};

}  // namespace
}  // namespace trencadis
