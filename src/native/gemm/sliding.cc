// With few filters, gathering each patch costs about as much as multiplying it. So the micro-kernel slides over rows of
// the image instead: a row of the window is one run of them, and the rows of the window are the segments of the sum.
#include "gemm/sliding.h"

#include "core/threads.h"
#include "gemm/line_reader.h"

namespace trencadis {
namespace {

// Narrower images waste too much of each strip, and larger filters leave the second-level cache.
constexpr size_t kLeastWidth = 10, kMostFilterValues = size_t{96} << 10;
constexpr size_t kBandWords = size_t{48} << 10, kFewChannels = 8, kMaxParts = 16;
// The micro-kernel reads whole vectors, also at the end of the last row.
constexpr size_t kSlack = 16;

// The indices below `limit` for which source(index) is not padding. They are evenly spaced, and so are their sources.
struct Reach {
  size_t first = 0, step = 0, count = 0, firstSource = 0, sourceStep = 0;

  template <class Source>
  Reach(size_t limit, const Source& source) {
    for (size_t index = 0; index < limit; index++) {
      const ptrdiff_t at = source(index);
      if (at < 0) continue;
      if (count == 0) first = index, firstSource = at;
      if (++count == 2) step = index - first, sourceStep = at - firstSource;
    }
  }
};

// Some rows of the target, and the rows of the source under them.
struct Band {
  Span targets, sources;
};

class Images {
 public:
  Images(const Multiplier& multiplier, const Matrix& patches)
      : multiplier(multiplier),
        rows(patches.patches->rows),
        columns(patches.patches->columns),
        channels(patches.patches->channels),
        width(columns.targetSize),
        rowValues(((width - 1) * columns.stride + columns.taps) * channels),
        count(patches.view.count / (rows.sourceSize * columns.sourceSize * channels)),
        bandRows(std::clamp<size_t>(kBandWords / (rowValues * rows.stride), 1, rows.targetSize)),
        bands(CeilDiv(rows.targetSize, bandRows)),
        mostSources(std::min<size_t>(rows.sourceSize, bandRows * rows.stride + rows.taps * rows.dilation)),
        lines{patches.view, 0, columns.sourceSize * channels, Along::kSum, patches.precision} {}

  Band BandAt(size_t index) const {
    const size_t start = index * bandRows, height = std::min<size_t>(bandRows, rows.targetSize - start);
    const auto within = [&](ptrdiff_t row) { return std::clamp<ptrdiff_t>(row, 0, rows.sourceSize); };
    const ptrdiff_t top = static_cast<ptrdiff_t>(start) * rows.stride - rows.pad;
    const ptrdiff_t bottom = top + static_cast<ptrdiff_t>(height - 1) * rows.stride + (rows.taps - 1) * rows.dilation;
    const size_t first = within(top), end = within(bottom + 1);
    return {{start, height}, {first, end - first}};
  }

  // Writes rows of `rowValues` in the multiplier's type, with zeros where the window is over padding.
  void ReadRows(size_t image, Span sources, char* to) const {
    LineReader reader(multiplier, lines);
    const size_t pixelBytes = channels * SizeOf(multiplier.type), padded = rowValues / channels;
    const Reach inside(padded, [&](ptrdiff_t position) { return columns.Source(0, position); });
    const size_t together = inside.step == 1 ? inside.count : 1, values = together * channels;
    if (inside.count < padded) std::memset(to, 0, sources.count * padded * pixelBytes);
    for (size_t row = 0; row < sources.count; row++, to += padded * pixelBytes) {
      for (size_t i = 0; i < inside.count; i += together) {
        const size_t line = image * rows.sourceSize + sources.start + row;
        char* target = to + (inside.first + i * inside.step) * pixelBytes;
        const void* from = reader.Read(line, (inside.firstSource + i) * channels, values, target);
        if (from != target) std::memcpy(target, from, together * pixelBytes);
      }
    }
  }

  const Multiplier& multiplier;
  const WindowAxis rows, columns;
  const size_t channels, width, rowValues, count, bandRows, bands, mostSources;
  const Matrix lines;
};

// Each target pixel is a row of the product.
void SlideFilter(const GemmProblem& problem, const Images& images) {
  const Multiplier& multiplier = images.multiplier;
  const size_t n = problem.n, stride = RoundUp(n, multiplier.columnAlign), perWord = ValuesPerWord(multiplier);
  const size_t rowWords = images.rowValues / perWord, tapWords = images.columns.taps * images.channels / perWord;
  const size_t pixelStep = images.columns.stride * images.channels / perWord;
  const size_t strip = CeilDiv(images.width, CeilDiv(images.width, multiplier.stripRows));
  Scratch<Word> filterWords(RightCapacity(multiplier, n, problem.k));
  const RightBlock filter = PackRight(multiplier, problem.b, {0, n}, {0, problem.k}, filterWords);
  const size_t tapStride = tapWords * filter.wordStride;

  ParallelRanges(images.count * images.bands, images.bandRows * images.width * n, [&](size_t begin, size_t end) {
    Scratch<Word> source(images.mostSources * rowWords);
    Scratch<float> sums(images.width * stride);
    for (size_t task = begin; task < end; task++) {
      const size_t image = task / images.bands;
      const Band band = images.BandAt(task % images.bands);
      images.ReadRows(image, band.sources, reinterpret_cast<char*>(+source));
      for (size_t y = band.targets.start; y < band.targets.start + band.targets.count; y++) {
        const Reach taps(images.rows.taps, [&](ptrdiff_t tap) { return images.rows.Source(y, tap); });
        const Word* left = source + (taps.count > 0 ? taps.firstSource - band.sources.start : 0) * rowWords;
        const RightBlock right = {filter.words + taps.first * tapStride, filter.panelStride, filter.wordStride};
        const Segments segments = {taps.count, taps.sourceStep * rowWords, taps.step * tapStride};
        for (size_t x = 0; x < images.width; x += strip) {
          multiplier.multiply({{left + x * pixelStep, pixelStep, 1},
                               right,
                               std::min(strip, images.width - x),
                               n,
                               tapWords,
                               sums + x * stride,
                               stride,
                               false,
                               segments});
        }
        const size_t row = (image * images.rows.targetSize + y) * images.width;
        Finish(problem, {row, images.width}, {0, n}, sums, stride);
      }
    }
  });
}

// Makes `n` words from what read(image, to) writes. A word of bfloat16 holds one place of two images.
template <class Read>
void ReadWords(const Images& images, size_t group, size_t n, Word* to, const Read& read) {
  if (ValuesPerWord(images.multiplier) == 1) {
    if (const void* from = read(group, reinterpret_cast<char*>(to)); from != to)
      std::memcpy(to, from, n * sizeof(Word));
    return;
  }
  Scratch<char> even(2 * n), odd(2 * n);
  const bool isPair = 2 * group + 1 < images.count;
  Ops().spreadPairs(read(2 * group, even), isPair ? read(2 * group + 1, odd) : nullptr, n, to, SIZE_MAX, 0);
}

// Each place in the window is a row of the product, and the sum runs over the target pixels.
void SlideGradient(const GemmProblem& problem, const Images& images) {
  const Multiplier& multiplier = images.multiplier;
  const size_t n = problem.n, stride = RoundUp(n, multiplier.columnAlign), size = problem.m * stride;
  const size_t tapValues = images.columns.taps * images.channels, targetRow = images.width * n;
  const size_t items = CeilDiv(images.count, ValuesPerWord(multiplier)) * images.bands;
  const size_t perPart = ItemsPerTask(items, images.bandRows * targetRow, kMaxParts), parts = CeilDiv(items, perPart);
  Scratch<float> partSums(parts * size);

  ParallelFor(parts, [&](size_t part) {
    Scratch<Word> source(images.mostSources * images.rowValues), targets(images.bandRows * targetRow + kSlack);
    LineReader targetReader(multiplier, problem.b);
    float* sums = partSums + part * size;
    Ops().fill(0, sums, size);
    for (size_t item = part * perPart; item < std::min(items, (part + 1) * perPart); item++) {
      const Band band = images.BandAt(item % images.bands);
      const size_t group = item / images.bands, targetWords = band.targets.count * targetRow;
      ReadWords(images, group, band.sources.count * images.rowValues, source,
                [&](size_t image, char* to) { return images.ReadRows(image, band.sources, to), to; });
      ReadWords(images, group, targetWords, targets, [&](size_t image, char* to) {
        const size_t pixel = (image * images.rows.targetSize + band.targets.start) * images.width;
        return targetReader.Read(pixel, 0, targetWords, to);
      });
      std::fill_n(targets + targetWords, kSlack, 0);
      for (ptrdiff_t tap = 0; tap < images.rows.taps; tap++) {
        const Reach ys(band.targets.count, [&](size_t y) { return images.rows.Source(band.targets.start + y, tap); });
        if (ys.count == 0) continue;
        const LeftBlock left = {source + (ys.firstSource - band.sources.start) * images.rowValues, 1,
                                images.columns.stride * images.channels};
        multiplier.multiply({left,
                             {targets + ys.first * targetRow, multiplier.panelWidth, n},
                             tapValues,
                             n,
                             images.width,
                             sums + tap * tapValues * stride,
                             stride,
                             true,
                             {ys.count, ys.sourceStep * images.rowValues, ys.step * targetRow}});
      }
    }
  });
  FinishParts(problem, partSums, parts, stride);
}

}  // namespace

void MultiplyPatches(const GemmProblem& problem) {
  const Patches& patches = *problem.a.patches;
  const WindowAxis& columns = patches.columns;
  // Products of bfloat16 values are the same in float32, which needs no pairs.
  const bool hasFewChannels = patches.channels < kFewChannels;
  const Multiplier& multiplier = hasFewChannels ? *activePath->float32 : ChooseMultiplier(problem.a, problem.b);
  const size_t window = Product({static_cast<size_t>(patches.rows.taps * columns.taps), patches.channels});
  const bool suits = multiplier.rowAlign == 1 && patches.channels % ValuesPerWord(multiplier) == 0 &&
                     columns.dilation == 1 && columns.stride <= columns.taps &&
                     static_cast<size_t>(columns.targetSize) >= kLeastWidth &&
                     Product({window, problem.n}) <= kMostFilterValues * ValuesPerWord(multiplier);
  if (!suits) return Gemm(problem);
  (problem.a.along == Along::kSum ? SlideFilter : SlideGradient)(problem, Images(multiplier, problem.a));
}

}  // namespace trencadis
