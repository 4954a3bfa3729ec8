// With few filters, gathering each patch costs about as much as multiplying it. So the micro-kernel slides over rows of
// the image instead: a row of the window is one run of them, and the rows of the window are the segments of the sum.
#include "gemm/sliding.h"

#include "core/prefetch.h"
#include "core/threads.h"
#include "gemm/line_reader.h"

namespace trencadis {
namespace {

// Narrower images waste too much of each strip, and larger filters leave the second-level cache.
constexpr size_t kLeastWidth = 7, kMostFilterValues = size_t{96} << 10;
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
        lines{patches.view, 0, columns.sourceSize * channels, Along::kSum, patches.precision},
        inside(rowValues / channels, [&](ptrdiff_t position) { return columns.Source(0, position); }) {}

  Band BandAt(size_t index) const {
    const size_t start = index * bandRows, height = std::min<size_t>(bandRows, rows.targetSize - start);
    const auto within = [&](ptrdiff_t row) { return std::clamp<ptrdiff_t>(row, 0, rows.sourceSize); };
    const ptrdiff_t top = static_cast<ptrdiff_t>(start) * rows.stride - rows.pad;
    const ptrdiff_t bottom = top + static_cast<ptrdiff_t>(height - 1) * rows.stride + (rows.taps - 1) * rows.dilation;
    const size_t first = within(top), end = within(bottom + 1);
    return {{start, height}, {first, end - first}};
  }

  // Writes rows of `rowValues` elements, with zeros where the window is over padding. read(line, start, n, to) writes
  // the rest from a row of the images.
  template <class Read>
  void PadRows(size_t image, Span sources, size_t elementSize, void* rowsOut, const Read& read) const {
    const size_t before = inside.first * channels, values = inside.count * channels;
    char* to = static_cast<char*>(rowsOut);
    for (size_t row = 0; row < sources.count; row++, to += rowValues * elementSize) {
      if (before > 0) std::memset(to, 0, before * elementSize);
      read(image * rows.sourceSize + sources.start + row, inside.firstSource * channels, values,
           to + before * elementSize);
      if (before + values < rowValues)
        std::memset(to + (before + values) * elementSize, 0, (rowValues - before - values) * elementSize);
    }
  }

  const Multiplier& multiplier;
  const WindowAxis rows, columns;
  const size_t channels, width, rowValues, count, bandRows, bands, mostSources;
  const Matrix lines;
  // The pixels of a padded row that are not padding.
  const Reach inside;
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

  // With few filters a pixel is too short a run for the epilogue, so it takes a whole row of pixels as one.
  const size_t targetRow = images.width * n, sourceRow = images.lines.lineStride;
  const bool finishesRows = stride == n;
  Epilogue rowEpilogue = problem.epilogue;
  Scratch<float> rowBias(targetRow);
  for (size_t x = 0; problem.epilogue.bias && x < images.width; x++)
    std::copy_n(problem.epilogue.bias, n, rowBias + x * n), rowEpilogue.bias = rowBias;

  ParallelRanges(images.count * images.bands, images.bandRows * targetRow, [&](size_t begin, size_t end) {
    Scratch<Word> source(images.mostSources * rowWords);
    Scratch<float> sums(images.width * stride);
    LineReader reader(multiplier, images.lines);
    for (size_t task = begin; task < end; task++) {
      const size_t image = task / images.bands;
      const Band band = images.BandAt(task % images.bands);
      images.PadRows(image, band.sources, SizeOf(multiplier.type), source,
                     [&](size_t line, size_t start, size_t count, char* to) {
                       const void* from = reader.Read(line, start, count, to);
                       if (from != to) std::memcpy(to, from, count * SizeOf(multiplier.type));
                     });
      const size_t strips = band.targets.count * CeilDiv(images.width, strip);
      const size_t sourcesEnd = image * images.rows.sourceSize + band.sources.start + band.sources.count;
      const size_t firstRow = image * images.rows.targetSize + band.targets.start;
      Prefetcher nextSources(images.lines.view, sourcesEnd * sourceRow, band.sources.count * sourceRow, strips);
      Prefetcher nextTargets(problem.result, (firstRow + 2) * targetRow, band.targets.count * targetRow, strips);
      for (size_t i = 0; i < band.targets.count; i++) {
        const size_t y = band.targets.start + i;
        const Reach taps(images.rows.taps, [&](ptrdiff_t tap) { return images.rows.Source(y, tap); });
        const Word* left = source + (taps.count > 0 ? taps.firstSource - band.sources.start : 0) * rowWords;
        const RightBlock right = {filter.words + taps.first * tapStride, filter.panelStride, filter.wordStride};
        const Segments segments = {taps.count, taps.sourceStep * rowWords, taps.step * tapStride};
        BlockProduct product = {{left, pixelStep, 1}, right, 0, n, tapWords, sums, stride, false, segments};
        for (size_t x = 0; x < images.width; x += strip) {
          product.left.words = left + x * pixelStep, product.c = sums + x * stride;
          product.rows = std::min(strip, images.width - x);
          nextSources.Advance(), nextTargets.Advance();
          multiplier.multiply(product);
        }
        char* result = problem.result.At((firstRow + i) * targetRow);
        if (finishesRows) {
          Ops().finish(rowEpilogue, {sums, targetRow, 0, 0, 1, targetRow, result, problem.result.type, targetRow});
        } else {
          Finish(problem, {(firstRow + i) * images.width, images.width}, {0, n}, sums, stride);
        }
      }
    }
  });
}

// Reads runs of images as words. A word of bfloat16 holds one place of two images, since the sum runs over both.
class WordReader {
 public:
  WordReader(const Multiplier& multiplier, const Matrix& matrix, size_t linesPerImage, size_t longestRun)
      : reader_(multiplier, matrix),
        linesPerImage_(linesPerImage),
        lines_(matrix.view.count / matrix.lineStride),
        isPaired_(ValuesPerWord(multiplier) == 2),
        even_(longestRun),
        odd_(longestRun) {}

  void Read(size_t line, size_t start, size_t n, void* to) {
    const void* first = reader_.Read(line, start, n, isPaired_ ? +even_ : to);
    if (!isPaired_) return first == to ? void() : void(std::memcpy(to, first, n * sizeof(Word)));
    const size_t other = line + linesPerImage_;
    const void* second = other < lines_ ? reader_.Read(other, start, n, odd_) : nullptr;
    Ops().spreadPairs(first, second, n, static_cast<Word*>(to), SIZE_MAX, 0);
  }

 private:
  LineReader reader_;
  const size_t linesPerImage_, lines_;
  const bool isPaired_;
  Scratch<uint16_t> even_, odd_;
};

// Each place in the window is a row of the product, and the sum runs over the target pixels.
void SlideGradient(const GemmProblem& problem, const Images& images) {
  const Multiplier& multiplier = images.multiplier;
  const size_t n = problem.n, stride = RoundUp(n, multiplier.columnAlign), size = problem.m * stride;
  const size_t tapValues = images.columns.taps * images.channels, targetRow = images.width * n;
  const size_t perWord = ValuesPerWord(multiplier),
               strip = CeilDiv(tapValues, CeilDiv(tapValues, multiplier.stripRows));
  const size_t items = CeilDiv(images.count, perWord) * images.bands;
  const size_t perPart = ItemsPerTask(items, images.bandRows * targetRow, kMaxParts), parts = CeilDiv(items, perPart);
  Scratch<float> partSums(parts * size);

  ParallelFor(parts, [&](size_t part) {
    Scratch<Word> source(images.mostSources * images.rowValues), targets(images.bandRows * targetRow + kSlack);
    WordReader sourceReader(multiplier, images.lines, images.rows.sourceSize, images.rowValues);
    WordReader targetReader(multiplier, problem.b, images.rows.targetSize * images.width, images.bandRows * targetRow);
    float* sums = partSums + part * size;
    Ops().fill(0, sums, size);
    for (size_t item = part * perPart; item < std::min(items, (part + 1) * perPart); item++) {
      const Band band = images.BandAt(item % images.bands);
      const size_t image = item / images.bands * perWord, targetWords = band.targets.count * targetRow;
      images.PadRows(image, band.sources, sizeof(Word), source, [&](size_t line, size_t start, size_t count, char* to) {
        sourceReader.Read(line, start, count, to);
      });
      targetReader.Read((image * images.rows.targetSize + band.targets.start) * images.width, 0, targetWords, targets);
      // Only whole images have their successors in one stretch.
      const size_t ahead = images.bands == 1 ? perWord : 0, strips = images.rows.taps * CeilDiv(tapValues, strip);
      const auto following = [&](const View& view) {
        const size_t imageSize = view.count / images.count;
        return Prefetcher(view, (image + perWord) * imageSize, ahead * imageSize, strips);
      };
      Prefetcher nextSources = following(images.lines.view), nextTargets = following(problem.b.view);
      std::fill_n(targets + targetWords, kSlack, 0);
      for (ptrdiff_t tap = 0; tap < images.rows.taps; tap++) {
        const Reach ys(band.targets.count, [&](size_t y) { return images.rows.Source(band.targets.start + y, tap); });
        if (ys.count == 0) continue;
        const Word* left = source + (ys.firstSource - band.sources.start) * images.rowValues;
        const RightBlock right = {targets + ys.first * targetRow, multiplier.panelWidth, n};
        const Segments segments = {ys.count, ys.sourceStep * images.rowValues, ys.step * targetRow};
        for (size_t row = 0; row < tapValues; row += strip) {
          nextSources.Advance(), nextTargets.Advance();
          multiplier.multiply({{left + row, 1, images.columns.stride * images.channels},
                               right,
                               std::min(strip, tapValues - row),
                               n,
                               images.width,
                               sums + (tap * tapValues + row) * stride,
                               stride,
                               true,
                               segments});
        }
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
