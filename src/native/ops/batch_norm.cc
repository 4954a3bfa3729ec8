// Batch normalization of [rows, channels], with a residual and a rectifier.
#include <cmath>

#include "core/prefetch.h"
#include "isa/layer_table.h"
#include "ops/products.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// Buffers as rows of channels, worked on in blocks that stay in the first-level cache.
struct Rows {
  size_t count, channels, perBlock;

  Rows(const View& x, size_t channels) : channels(channels) {
    Require(channels > 0 && x.count % channels == 0, "a buffer is not a whole number of rows");
    count = x.count / channels, perBlock = CeilDiv(2 * kRun, channels);
  }
};

// One thread's way through some rows. Unless all the buffers are bfloat16, each is widened into a slot of its own.
class Blocks {
 public:
  Blocks(const Rows& rows, std::initializer_list<View> buffers)
      : rows_(rows),
        isBfloat16_(std::all_of(buffers.begin(), buffers.end(),
                                [](const View& view) { return !view || view.type == Type::kBfloat16; })),
        slots_(isBfloat16_ ? 0 : buffers.size() * rows.perBlock * rows.channels) {}

  template <class Body>
  void ForEach(size_t begin, size_t end, const Body& body) {
    for (size_t row = begin; row < end; row += rows_.perBlock) {
      const size_t count = std::min(rows_.perBlock, end - row);
      at_ = row * rows_.channels, size_ = count * rows_.channels, used_ = 0;
      body(ChannelBlock{count, rows_.channels, isBfloat16_});
    }
  }

  // These give null for an absent buffer.
  const void* Load(const View& view) {
    if (!view) return nullptr;
    Prefetch(view);
    return isBfloat16_ ? static_cast<const void*>(view.At(at_)) : view.Load(at_, size_, NextSlot());
  }

  void* Target(const View& view) {
    if (!view) return nullptr;
    Prefetch(view);
    return isBfloat16_ ? static_cast<void*>(view.At(at_)) : view.Target(at_, NextSlot());
  }

  void Commit(const View& view, void* values) const {
    if (view && !isBfloat16_) view.Commit(at_, size_, static_cast<float*>(values));
  }

 private:
  float* NextSlot() { return slots_ + used_++ * size_; }

  // The loops go down the columns of a block, which the hardware does not foresee.
  void Prefetch(const View& view) const { Prefetcher(view, at_ + size_, size_).Advance(); }

  const Rows& rows_;
  const bool isBfloat16_;
  Scratch<float> slots_;
  size_t at_ = 0, size_ = 0, used_ = 0;
};

// Each part of the rows sums its deviations from its own first row, so that a large mean does not cancel the variance.
void ChannelMoments(Call& call) {
  constexpr size_t kMaxParts = 32;
  const View x = call.Buffer(), mean = call.Buffer(), variance = call.Buffer().Sized({mean.count});
  const Rows rows(x, mean.count);
  const size_t n = rows.channels, stride = RoundUp(3 * n, 16);
  const size_t step = ItemsPerTask(rows.count, n, kMaxParts), count = CeilDiv(rows.count, step);
  Scratch<float> parts(count * stride), results(2 * n);
  const LayerOps& ops = Layers();
  ParallelFor(count, [&](size_t part) {
    Scratch<float> own(3 * n);
    Ops().widen(x.At(part * step * n), x.type, own, n);
    Ops().fill(0, own + n, 2 * n);
    Blocks blocks(rows, {x});
    blocks.ForEach(part * step, std::min(rows.count, (part + 1) * step),
                   [&](ChannelBlock block) { ops.addDeviations(block, blocks.Load(x), own, own + n, own + 2 * n); });
    std::copy_n(+own, 3 * n, parts + part * stride);
  });
  for (size_t c = 0; c < n; c++) {
    double sum = 0, squares = 0;
    const double center = count > 0 ? parts[c] : 0;
    for (size_t part = 0; part < count; part++) {
      const float* own = parts + part * stride + c;
      const double size = static_cast<double>(std::min(step, rows.count - part * step)), shift = own[0] - center;
      sum += own[n] + size * shift;
      squares += own[2 * n] + shift * (2 * own[n] + size * shift);
    }
    const double offset = sum / static_cast<double>(rows.count);
    results[c] = static_cast<float>(center + offset);
    results[n + c] = static_cast<float>(std::max(squares / static_cast<double>(rows.count) - offset * offset, 0.0));
  }
  mean.Commit(0, n, results), variance.Commit(0, n, results + n);
}

// The arguments that both passes begin with.
struct Normalization {
  const View x, weightView;
  const Rows rows;
  const Widened weight, bias, mean;
  const Scratch<float> inverseDeviation, scale;
  Activation activation;

  explicit Normalization(Call& call)
      : x(call.Buffer()),
        weightView(call.Buffer()),
        rows(x, weightView.count),
        weight(weightView),
        bias(ReadChannels(call)),
        mean(ReadChannels(call)),
        inverseDeviation(rows.channels),
        scale(rows.channels) {
    const Widened variance(ReadChannels(call));
    const float eps = call.Float();
    activation = static_cast<Activation>(call.Code(static_cast<size_t>(Activation::kRelu6) + 1));
    for (size_t c = 0; c < rows.channels; c++) inverseDeviation[c] = variance[c] + eps;
    Ops().unary(Unary::kRsqrt, inverseDeviation, inverseDeviation, rows.channels, 0, 0);
    Ops().binary(Binary::kMultiply, inverseDeviation, weight, scale, rows.channels);
  }

  ChannelMap Map() const { return {mean, scale, bias, activation}; }
  View ReadChannels(Call& call) const { return call.Buffer().Sized({rows.channels}); }
  View ReadValues(Call& call) const { return call.Buffer().Sized({x.count}); }
};

void BatchNorm(Call& call) {
  const Normalization norm(call);
  const View residual = ReadVector(call, norm.x.count), y = norm.ReadValues(call);
  const LayerOps& ops = Layers();
  ParallelRanges(norm.rows.count, norm.rows.channels, [&](size_t begin, size_t end) {
    Blocks blocks(norm.rows, {norm.x, residual, y});
    blocks.ForEach(begin, end, [&](ChannelBlock block) {
      void* out = blocks.Target(y);
      ops.scaleChannels(block, norm.Map(), blocks.Load(norm.x), blocks.Load(residual), out);
      blocks.Commit(y, out);
    });
  });
}

void BatchNormGradient(Call& call) {
  const Normalization norm(call);
  const bool isTraining = call.Flag();
  // With a residual and an activation, y and dResidual are both given. Otherwise neither is needed.
  const View y = ReadVector(call, norm.x.count);
  const View dy = norm.ReadValues(call);
  const View dx = norm.ReadValues(call), dWeight = norm.ReadChannels(call), dBias = norm.ReadChannels(call);
  const View dResidual = ReadVector(call, norm.x.count);
  const Rows& rows = norm.rows;
  const size_t n = rows.channels;
  const LayerOps& ops = Layers();

  Scratch<float> sums(2 * n), slope(n), shift(n);
  const View allSums = {reinterpret_cast<char*>(+sums), Type::kFloat32, 2 * n};
  ParallelSumInto(allSums, rows.count, n, [&](size_t begin, size_t end, float* own) {
    Blocks blocks(rows, {norm.x, y, dy, dResidual});
    blocks.ForEach(begin, end, [&](ChannelBlock block) {
      const MapGradient from = {blocks.Load(norm.x), blocks.Load(y), blocks.Load(dy)};
      void* kept = blocks.Target(dResidual);
      ops.addChannelGradients(block, norm.Map(), from, kept, own, own + n);
      blocks.Commit(dResidual, kept);
    });
  });
  // The batch's own statistics depend on x too.
  const float share = isTraining ? -1 / static_cast<float>(rows.count) : 0;
  for (size_t c = 0; c < n; c++) {
    sums[n + c] *= norm.inverseDeviation[c];
    shift[c] = isTraining ? share * norm.scale[c] * sums[c] : 0;
    slope[c] = isTraining ? share * norm.scale[c] * sums[n + c] * norm.inverseDeviation[c] : 0;
  }
  dBias.Commit(0, n, sums), dWeight.Commit(0, n, sums + n);

  // The residual's gradient has already passed the activation.
  ChannelMap map = norm.Map();
  if (dResidual) map.activation = Activation::kLinear;
  const View& gradient = dResidual ? dResidual : dy;
  ParallelRanges(rows.count, n, [&](size_t begin, size_t end) {
    Blocks blocks(rows, {norm.x, gradient, dx});
    blocks.ForEach(begin, end, [&](ChannelBlock block) {
      void* out = blocks.Target(dx);
      ops.channelInputGradient(block, map, {blocks.Load(norm.x), nullptr, blocks.Load(gradient)}, slope, shift, out);
      blocks.Commit(dx, out);
    });
  });
}

void ActivationGradient(Call& call) {
  const auto activation = static_cast<Activation>(call.Code(static_cast<size_t>(Activation::kCount)));
  const View y = call.Buffer(), dy = call.Buffer().Sized({y.count}), dx = call.Buffer().Sized({y.count});
  ParallelRuns(y.count, [&](size_t start, size_t n) {
    RunBuffer first, second;
    float* out = dx.Target(start, first);
    Layers().activationGradient(activation, y.Load(start, n, first), dy.Load(start, n, second), out, n);
    dx.Commit(start, n, out);
  });
}

void MoveAverage(Call& call) {
  const View average = call.Buffer(), value = call.Buffer().Sized({average.count});
  const float share = call.Float(), factor = call.Float();
  const View result = call.Buffer().Sized({average.count});
  ParallelRuns(average.count, [&](size_t start, size_t n) {
    RunBuffer first, second;
    const float *old = average.Load(start, n, first), *next = value.Load(start, n, second);
    for (size_t i = 0; i < n; i++) first[i] = old[i] + (next[i] * factor - old[i]) * share;
    result.Commit(start, n, first);
  });
}

const Exports exports = {{"channelMoments", ChannelMoments},
                         {"batchNorm", BatchNorm},
                         {"batchNormGradient", BatchNormGradient},
                         {"activationGradient", ActivationGradient},
                         {"moveAverage", MoveAverage}};

}  // namespace
}  // namespace trencadis
