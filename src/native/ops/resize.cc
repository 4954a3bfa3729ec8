// Resizing and cropping of NHWC images. Positions are computed in doubles, as the tfjs CPU backend does.
#include "ops/vectorize.h"
// The rest must come after it.
#include <cmath>

#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// Where one row or column of the result lies: between two of the source's, or outside it.
struct Tap {
  size_t low = 0, high = 0;
  float share = 0;
  bool isInside = false;
};

Tap Between(double position, size_t size) {
  const auto clamped = [=](double index) { return static_cast<size_t>(std::fmin(std::fmax(index, 0), size - 1.0)); };
  const size_t low = clamped(std::floor(position));
  return {low, clamped(std::ceil(position)), static_cast<float>(position - low), true};
}

struct Resizing {
  size_t batch, height, width, channels, count, newHeight, newWidth;

  // `count` is the number of results: one for each image, or for each box.
  explicit Resizing(Call& call) {
    const std::vector<size_t> n = call.Sizes(7);
    for (size_t size : n) Require(size > 0, "an image has no size");
    batch = n[0], height = n[1], width = n[2], channels = n[3], count = n[4], newHeight = n[5], newWidth = n[6];
  }

  View ReadSource(Call& call) const { return call.Buffer().Sized({batch, height, width, channels}); }
  View ReadResult(Call& call) const { return call.Buffer().Sized({count, newHeight, newWidth, channels}); }
};

// The source position of index i is (i + offset) * scale - offset.
std::vector<Tap> ReadTaps(Call& call, size_t size, size_t newSize) {
  const double scale = call.Number(), offset = call.Number();
  Require(std::isfinite(scale) && std::isfinite(offset), "a scale must be finite");
  std::vector<Tap> taps(newSize);
  for (size_t i = 0; i < newSize; i++) taps[i] = Between(scale * (i + offset) - offset, size);
  return taps;
}

// Makes rows of a result. It keeps the last two source rows that it has resized, since the next often needs them.
class RowSampler {
 public:
  RowSampler(const Resizing& r, const View& x, const View& y, float outside, bool interpolates)
      : r_(r),
        x_(x),
        y_(y),
        outside_(outside),
        interpolates_(interpolates),
        length_(r.newWidth * r.channels),
        source_(r.width * r.channels),
        rows_(3 * length_) {}

  void UseColumns(const Tap* columns) { columns_ = columns, held_[0] = held_[1] = SIZE_MAX; }

  void Write(size_t resultRow, size_t image, const Tap& row) {
    float* out = y_.Target(resultRow * length_, rows_ + 2 * length_);
    if (!row.isInside) {
      std::fill_n(out, length_, outside_);
    } else if (!interpolates_) {
      std::copy_n(Resized(image * r_.height + row.low), length_, out);
    } else {
      const float *top = Resized(image * r_.height + row.low), *bottom = Resized(image * r_.height + row.high);
      for (size_t i = 0; i < length_; i++) out[i] = top[i] + (bottom[i] - top[i]) * row.share;
      // An infinite value for the outside would not survive the interpolation.
      for (size_t i = 0; i < r_.newWidth && !std::isfinite(outside_); i++) {
        if (!columns_[i].isInside) std::fill_n(out + i * r_.channels, r_.channels, outside_);
      }
    }
    y_.Commit(resultRow * length_, length_, out);
  }

 private:
  // Neighbouring rows fall into different slots.
  const float* Resized(size_t row) {
    float* const resized = rows_ + row % 2 * length_;
    if (held_[row % 2] == row) return resized;
    held_[row % 2] = row;
    const size_t n = r_.channels;
    const float* in = x_.Load(row * r_.width * n, r_.width * n, source_);
    for (size_t column = 0; column < r_.newWidth; column++) {
      const Tap& tap = columns_[column];
      const float *left = in + tap.low * n, *right = in + tap.high * n;
      float* out = resized + column * n;
      if (!tap.isInside)
        std::fill_n(out, n, outside_);
      else if (!interpolates_)
        for (size_t i = 0; i < n; i++) out[i] = left[i];
      else
        for (size_t i = 0; i < n; i++) out[i] = left[i] + (right[i] - left[i]) * tap.share;
    }
    return resized;
  }

  const Resizing& r_;
  const View &x_, &y_;
  const float outside_;
  const bool interpolates_;
  const size_t length_;
  Scratch<float> source_, rows_;
  const Tap* columns_ = nullptr;
  size_t held_[2] = {};
};

void ResizeBilinear(Call& call) {
  const Resizing r(call);
  Require(r.count == r.batch, "there must be one result for each image");
  const View x = r.ReadSource(call), y = r.ReadResult(call);
  const std::vector<Tap> rows = ReadTaps(call, r.height, r.newHeight), columns = ReadTaps(call, r.width, r.newWidth);
  ParallelRanges(r.count * r.newHeight, r.newWidth * r.channels, [&](size_t begin, size_t end) {
    RowSampler sampler(r, x, y, 0, true);
    sampler.UseColumns(columns.data());
    for (size_t row = begin; row < end; row++) sampler.Write(row, row / r.newHeight, rows[row % r.newHeight]);
  });
}

// Each task owns rows of dx and adds up the rows of dy that lie beside them, so the sums are reproducible.
void ResizeBilinearGradient(Call& call) {
  const Resizing r(call);
  Require(r.count == r.batch, "there must be one result for each image");
  const View dx = r.ReadSource(call), dy = r.ReadResult(call);
  const std::vector<Tap> rows = ReadTaps(call, r.height, r.newHeight), columns = ReadTaps(call, r.width, r.newWidth);
  std::vector<std::vector<std::pair<size_t, float>>> shares(r.height);
  for (size_t i = 0; i < r.newHeight; i++) {
    shares[rows[i].low].emplace_back(i, 1 - rows[i].share);
    shares[rows[i].high].emplace_back(i, rows[i].share);
  }
  const size_t n = r.channels, length = r.width * n, newLength = r.newWidth * n;
  ParallelRanges(r.batch * r.height, length + newLength, [&](size_t begin, size_t end) {
    Scratch<float> buffer(newLength), sums(newLength), result(length);
    for (size_t row = begin; row < end; row++) {
      Ops().fill(0, sums, newLength);
      for (const auto& [newRow, share] : shares[row % r.height]) {
        const float* gradient = dy.Load((row / r.height * r.newHeight + newRow) * newLength, newLength, buffer);
        Ops().affine(gradient, share, nullptr, sums, sums, newLength);
      }
      float* out = dx.Target(row * length, result);
      Ops().fill(0, out, length);
      for (size_t column = 0; column < r.newWidth; column++) {
        const Tap& tap = columns[column];
        for (size_t i = 0; i < n; i++) out[tap.low * n + i] += sums[column * n + i] * (1 - tap.share);
        for (size_t i = 0; i < n; i++) out[tap.high * n + i] += sums[column * n + i] * tap.share;
      }
      dx.Commit(row * length, length, out);
    }
  });
}

// A box's edges are shares of the image, from its first pixel's centre to its last's.
Tap InBox(double first, double last, size_t size, size_t i, size_t newSize, bool interpolates) {
  const double extent = size - 1.0;
  // Volatile, so that no fused multiply-add moves a position across the image's edge.
  const volatile double start = first * extent,
                        offset = newSize > 1 ? i * ((last - first) * extent / (newSize - 1.0)) : 0;
  const double position = newSize > 1 ? start + offset : 0.5 * (first + last) * extent;
  if (position < 0 || position > extent) return {};
  return Between(interpolates ? position : std::floor(position + 0.5), size);
}

void CropAndResize(Call& call) {
  const Resizing r(call);
  const View x = r.ReadSource(call), y = r.ReadResult(call);
  const Widened boxes(call.Buffer().Sized({r.count, 4}));
  const View images = call.Buffer().Typed(Type::kInt32).Sized({r.count});
  const bool interpolates = call.Flag();
  const float outside = call.Float();
  ParallelRanges(r.count * r.newHeight, r.newWidth * r.channels, [&](size_t begin, size_t end) {
    std::vector<Tap> columns(r.newWidth);
    RowSampler sampler(r, x, y, outside, interpolates), blank(r, x, y, 0, interpolates);
    for (size_t row = begin; row < end; row++) {
      const size_t index = row / r.newHeight, image = images.Integers()[index];
      const float* box = boxes + 4 * index;
      if (row == begin || row % r.newHeight == 0) {
        for (size_t i = 0; i < r.newWidth; i++)
          columns[i] = InBox(box[1], box[3], r.width, i, r.newWidth, interpolates);
        sampler.UseColumns(columns.data());
      }
      // As in tfjs, a box of an image that does not exist gives zeros.
      if (image >= r.batch)
        blank.Write(row, 0, {});
      else
        sampler.Write(row, image, InBox(box[0], box[2], r.height, row % r.newHeight, r.newHeight, interpolates));
    }
  });
}

const Exports exports = {{"resizeBilinear", ResizeBilinear},
                         {"resizeBilinearGradient", ResizeBilinearGradient},
                         {"cropAndResize", CropAndResize}};

}  // namespace
}  // namespace trencadis
