// Batch normalization of [rows, channels], with a residual and a rectifier.
#include <cmath>

#include "isa/layer_table.h"
#include "ops/products.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// A buffer as rows of channels, worked on in blocks that stay in the first-level cache.
struct Rows {
  size_t count, channels, perBlock;

  Rows(const View& x, size_t channels) : channels(channels) {
    Require(channels > 0 && x.count % channels == 0, "a buffer is not a whole number of rows");
    count = x.count / channels, perBlock = CeilDiv(kRun, channels);
  }

  size_t BlockSize() const { return perBlock * channels; }

  // Runs body(block, its first value, its count of values).
  template <class Body>
  void ForEachBlock(size_t begin, size_t end, const Body& body) const {
    for (size_t row = begin; row < end; row += perBlock) {
      const size_t rows = std::min(perBlock, end - row);
      body(ChannelBlock{rows, channels}, row * channels, rows * channels);
    }
  }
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
    Scratch<float> in(rows.BlockSize()), own(3 * n);
    std::copy_n(x.Load(part * step * n, n, in), n, +own);
    Ops().fill(0, own + n, 2 * n);
    rows.ForEachBlock(part * step, std::min(rows.count, (part + 1) * step), [&](auto block, size_t at, size_t size) {
      ops.addDeviations(block, x.Load(at, size, in), own, own + n, own + 2 * n);
    });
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
  const Widened weight, mean;
  const Scratch<float> inverseDeviation, scale;
  Activation activation;

  explicit Normalization(Call& call)
      : x(call.Buffer()),
        weightView(call.Buffer()),
        rows(x, weightView.count),
        weight(weightView),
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

  View ReadChannels(Call& call) const { return call.Buffer().Sized({rows.channels}); }
  View ReadValues(Call& call) const { return call.Buffer().Sized({x.count}); }
};

void BatchNorm(Call& call) {
  const Normalization norm(call);
  const Widened bias(norm.ReadChannels(call));
  const View residual = ReadVector(call, norm.x.count), y = norm.ReadValues(call);
  const LayerOps& ops = Layers();
  ParallelRanges(norm.rows.count, norm.rows.channels, [&](size_t begin, size_t end) {
    Scratch<float> in(norm.rows.BlockSize()), added(norm.rows.BlockSize());
    norm.rows.ForEachBlock(begin, end, [&](auto block, size_t at, size_t size) {
      float* out = y.Target(at, in);
      ops.scaleChannels(block, norm.x.Load(at, size, in), norm.mean, norm.scale, bias,
                        residual ? residual.Load(at, size, added) : nullptr, norm.activation, out);
      y.Commit(at, size, out);
    });
  });
}

void BatchNormGradient(Call& call) {
  const Normalization norm(call);
  const bool isTraining = call.Flag(), isActivated = norm.activation != Activation::kLinear;
  const View y = isActivated ? norm.ReadValues(call) : call.OptionalBuffer(), dy = norm.ReadValues(call);
  const View dx = norm.ReadValues(call), dWeight = norm.ReadChannels(call), dBias = norm.ReadChannels(call);
  const View dResidual = ReadVector(call, norm.x.count);
  const Rows& rows = norm.rows;
  const size_t n = rows.channels;
  const LayerOps& ops = Layers();
  // The first pass leaves the gradient from before the activation in a result, so that the second need not read y.
  const View& inner = dResidual ? dResidual : (isActivated && dx.type == dy.type ? dx : dy);
  const bool isKept = &inner != &dy;
  const auto loadGradient = [&](size_t at, size_t size, float* buffer, float* other) -> const float* {
    if (!isActivated) return dy.Load(at, size, buffer);
    ops.activationGradient(norm.activation, y.Load(at, size, other), dy.Load(at, size, buffer), buffer, size);
    return buffer;
  };

  Scratch<float> sums(2 * n), slope(n), shift(n);
  const View allSums = {reinterpret_cast<char*>(+sums), Type::kFloat32, 2 * n};
  ParallelSumInto(allSums, rows.count, n, [&](size_t begin, size_t end, float* own) {
    Scratch<float> in(rows.BlockSize()), buffer(rows.BlockSize());
    rows.ForEachBlock(begin, end, [&](auto block, size_t at, size_t size) {
      const float* gradient = loadGradient(at, size, buffer, in);
      ops.addChannelGradients(block, norm.x.Load(at, size, in), norm.mean, gradient, own, own + n);
      if (isKept) inner.Commit(at, size, gradient);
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

  ParallelRanges(rows.count, n, [&](size_t begin, size_t end) {
    Scratch<float> in(rows.BlockSize()), buffer(rows.BlockSize());
    rows.ForEachBlock(begin, end, [&](auto block, size_t at, size_t size) {
      const float* gradient = isKept ? inner.Load(at, size, buffer) : loadGradient(at, size, buffer, in);
      float* out = dx.Target(at, in);
      ops.channelInputGradient(block, norm.x.Load(at, size, in), norm.mean, gradient, norm.scale, slope, shift, out);
      dx.Commit(at, size, out);
    });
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
                         {"moveAverage", MoveAverage}};

}  // namespace
}  // namespace trencadis
