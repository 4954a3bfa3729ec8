// Depthwise convolution. Bands of rows are widened with their padding written out, so that no pixel is a special case.
#include <vector>

#include "isa/layer_table.h"
#include "ops/runs.h"
#include "ops/window.h"

namespace trencadis {
namespace {

// A band of about this many floats stays close to the core.
constexpr size_t kBandValues = 16384;

// Positions along an axis. They may reach into the padding on either side.
struct Extent {
  ptrdiff_t first;
  size_t count;
};

// The sources under `count` targets from `first` on.
Extent SourcesOf(const WindowAxis& axis, size_t first, size_t count) {
  return {static_cast<ptrdiff_t>(first) * axis.stride - axis.pad,
          (count - 1) * axis.stride + (axis.taps - 1) * axis.dilation + 1};
}

// The targets whose windows may cover `count` sources from `first` on.
Extent TargetsOf(const WindowAxis& axis, size_t first, size_t count) {
  const ptrdiff_t start = static_cast<ptrdiff_t>(first) + axis.pad, reach = (axis.taps - 1) * axis.dilation;
  const ptrdiff_t lowest = (start - reach) / axis.stride,
                  highest = (start + static_cast<ptrdiff_t>(count)) / axis.stride;
  return {lowest, static_cast<size_t>(highest - lowest + 1)};
}

struct Images {
  View view;
  ptrdiff_t height, width;
  size_t channels;

  size_t RowSize() const { return width * channels; }
  size_t Start(size_t image, size_t row) const { return (image * height + row) * RowSize(); }

  size_t PaddedSize(Extent rows, Extent columns) const {
    const size_t size = Product({rows.count, columns.count, channels});
    Require(size <= std::max(size_t{1} << 24, 64 * height * RowSize()), "the window is far larger than the image");
    return size;
  }

  void ReadPadded(size_t image, Extent rows, Extent columns, float* to) const {
    const ptrdiff_t last = columns.first + static_cast<ptrdiff_t>(columns.count);
    const ptrdiff_t left = std::max<ptrdiff_t>(columns.first, 0), right = std::min(last, width);
    const VectorOps& ops = Ops();
    for (size_t i = 0; i < rows.count; i++, to += columns.count * channels) {
      const ptrdiff_t row = rows.first + static_cast<ptrdiff_t>(i);
      if (row < 0 || row >= height || left >= right) {
        ops.fill(0, to, columns.count * channels);
        continue;
      }
      const size_t before = (left - columns.first) * channels, inside = (right - left) * channels;
      ops.fill(0, to, before);
      ops.widen(view.At(Start(image, row) + left * channels), view.type, to + before, inside);
      ops.fill(0, to + before + inside, (last - right) * channels);
    }
  }
};

// Equal bands of the rows of each image.
struct Bands {
  size_t height, rows, perImage;

  Bands(size_t height, size_t rowSize)
      : height(height),
        rows(CeilDiv(height, CeilDiv(height, std::max<size_t>(kBandValues / rowSize, 8)))),
        perImage(CeilDiv(height, rows)) {}

  size_t First(size_t band) const { return band % perImage * rows; }
  size_t Count(size_t band) const { return std::min(rows, height - First(band)); }
};

struct Depthwise : Window {
  Images x, y;
  View filter;

  explicit Depthwise(Call& call) : Window(call) {
    Require(inChannels == outChannels, "the channel counts must be equal");
    x = {ReadInput(call), rows.sourceSize, columns.sourceSize, inChannels};
    filter = call.Buffer().Sized({Taps(), inChannels});
    y = {ReadOutput(call), rows.targetSize, columns.targetSize, inChannels};
  }
};

// The forward pass and the filter's gradient go over the same pairs of a window and its output pixel.
class Sweep {
 public:
  explicit Sweep(const Depthwise& d)
      : bands(d.y.height, d.x.RowSize() * d.rows.stride),
        count(d.batch * bands.perImage),
        work(bands.rows * d.y.RowSize() * 2),
        d_(d),
        across_(SourcesOf(d.columns, 0, d.y.width)),
        size_(d.x.PaddedSize(SourcesOf(d.rows, 0, bands.rows), across_)) {
    for (size_t tap = 0; tap < d.Taps(); tap++) {
      const size_t row = tap / d.columns.taps * d.rows.dilation, column = tap % d.columns.taps * d.columns.dilation;
      taps_.push_back({tap * d.inChannels, (row * across_.count + column) * d.inChannels});
    }
  }

  // Runs body(run, its padded source, its start in y) for each output row of some bands.
  template <class Body>
  void ForEachRow(size_t begin, size_t end, const Body& body) const {
    const size_t n = d_.inChannels;
    const PixelRun run = {static_cast<size_t>(d_.y.width), n, d_.columns.stride * n, n, taps_.data(), taps_.size()};
    Scratch<float> source(size_);
    for (size_t band = begin; band < end; band++) {
      const size_t image = band / bands.perImage, first = bands.First(band);
      d_.x.ReadPadded(image, SourcesOf(d_.rows, first, bands.Count(band)), across_, source);
      for (size_t row = 0; row < bands.Count(band); row++)
        body(run, source + row * d_.rows.stride * across_.count * n, d_.y.Start(image, first + row));
    }
  }

  const Bands bands;
  const size_t count, work;

 private:
  const Depthwise& d_;
  const Extent across_;
  const size_t size_;
  std::vector<Tap> taps_;
};

void Forward(Call& call) {
  const Depthwise d(call);
  const Widened filter(d.filter);
  const Sweep sweep(d);
  const LayerOps& ops = Layers();
  ParallelRanges(sweep.count, sweep.work, [&](size_t begin, size_t end) {
    Scratch<float> buffer(d.y.RowSize());
    sweep.ForEachRow(begin, end, [&](const PixelRun& run, const float* source, size_t at) {
      float* out = d.y.view.Target(at, buffer);
      ops.sumTaps(run, source, filter, out);
      d.y.view.Commit(at, d.y.RowSize(), out);
    });
  });
}

void FilterGradient(Call& call) {
  const Depthwise d(call);
  const Sweep sweep(d);
  const LayerOps& ops = Layers();
  ParallelSumInto(d.filter, sweep.count, sweep.work, [&](size_t begin, size_t end, float* sums) {
    Scratch<float> buffer(d.y.RowSize());
    sweep.ForEachRow(begin, end, [&](const PixelRun& run, const float* source, size_t at) {
      ops.addTapGradients(run, source, d.y.view.Load(at, d.y.RowSize(), buffer), sums);
    });
  });
}

// For each of the first sources along an axis, up to one stride: the taps over it, and the target of each.
using Coverage = std::vector<std::vector<std::pair<size_t, ptrdiff_t>>>;

Coverage CoverageOf(const WindowAxis& axis) {
  Coverage coverage(std::min(axis.stride, axis.sourceSize));
  for (size_t source = 0; source < coverage.size(); source++) {
    for (ptrdiff_t tap = 0; tap < axis.taps; tap++) {
      const ptrdiff_t position = static_cast<ptrdiff_t>(source) + axis.pad - tap * axis.dilation;
      if (position % axis.stride == 0) coverage[source].emplace_back(tap, position / axis.stride);
    }
  }
  return coverage;
}

// Input pixels that are a stride apart lie under the same taps, so each such set is a convolution of dy.
void InputGradient(Call& call) {
  const Depthwise d(call);
  const Widened filter(d.filter);
  const size_t n = d.inChannels, width = d.x.width, step = d.columns.stride;
  const Bands bands(d.x.height, d.x.RowSize());
  const Extent across = TargetsOf(d.columns, 0, width);
  const size_t size = d.y.PaddedSize({0, TargetsOf(d.rows, 0, bands.rows).count + 2}, across);
  const Coverage rows = CoverageOf(d.rows), columns = CoverageOf(d.columns);
  const LayerOps& ops = Layers();
  ParallelRanges(d.batch * bands.perImage, bands.rows * d.x.RowSize() * 2, [&](size_t begin, size_t end) {
    Scratch<float> gradient(size), buffer(d.x.RowSize());
    Scratch<Tap> taps(d.Taps());
    for (size_t band = begin; band < end; band++) {
      const size_t image = band / bands.perImage, first = bands.First(band);
      const Extent down = TargetsOf(d.rows, first, bands.Count(band));
      d.y.ReadPadded(image, down, across, gradient);
      for (size_t row = first; row < first + bands.Count(band); row++) {
        float* out = d.x.view.Target(d.x.Start(image, row), buffer);
        const ptrdiff_t shift = static_cast<ptrdiff_t>(row) / d.rows.stride - down.first;
        for (size_t column = 0; column < columns.size(); column++) {
          size_t count = 0;
          for (const auto& [tapRow, y] : rows[row % d.rows.stride]) {
            for (const auto& [tap, x] : columns[column])
              taps[count++] = {(tapRow * d.columns.taps + tap) * n,
                               ((y + shift) * across.count + x - across.first) * n};
          }
          ops.sumTaps({CeilDiv(width - column, step), n, n, step * n, taps, count}, gradient, filter, out + column * n);
        }
        d.x.view.Commit(d.x.Start(image, row), d.x.RowSize(), out);
      }
    }
  });
}

const Exports exports = {
    {"depthwise", Forward}, {"depthwiseInputGradient", InputGradient}, {"depthwiseFilterGradient", FilterGradient}};

}  // namespace
}  // namespace trencadis
