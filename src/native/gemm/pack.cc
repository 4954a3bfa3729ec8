#include "gemm/pack.h"

#include "gemm/line_reader.h"

namespace trencadis {
namespace {

// Lines that are transposed together, and the most words that one vector holds.
constexpr size_t kGroup = 16;
// A narrower panel does too little with each word of a transposed strip to hide the cache line that it costs.
constexpr size_t kWidePanel = 64;

// For a matrix whose lines lie across the sum: word w of each result goes to row w of `to`, in pieces of `width`.
struct SpreadLayout {
  size_t rowStride, width, pieceStride;
};

void SpreadLines(const Multiplier& multiplier, const Matrix& matrix, Span results, Span depth, Word* to,
                 SpreadLayout layout) {
  LineReader reader(multiplier, matrix);
  Scratch<Word> even(results.count), odd(results.count);
  const VectorOps& ops = Ops();
  const bool isRoundedHere =
      multiplier.type == Type::kBfloat16 && matrix.view.type == Type::kFloat32 && !matrix.patches;
  const auto spreadPairs = isRoundedHere ? ops.spreadRoundedPairs : ops.spreadPairs;
  const auto read = [&](size_t k, Word* buffer) -> const void* {
    if (k >= depth.count) return nullptr;
    if (isRoundedHere) return reader.Address(depth.start + k, results.start);
    return reader.Read(depth.start + k, results.start, results.count, buffer);
  };
  const size_t step = ValuesPerWord(multiplier);
  for (size_t k = 0; k < depth.count; k += step, to += layout.rowStride) {
    const void* first = read(k, even);
    if (step == 1)
      ops.spreadFloats(first, results.count, to, layout.width, layout.pieceStride);
    else
      spreadPairs(first, read(k + 1, odd), results.count, to, layout.width, layout.pieceStride);
  }
}

bool IsWholeWords(const Multiplier& multiplier, const Matrix& matrix, size_t depth) {
  const size_t perWord = ValuesPerWord(multiplier);
  return depth % (perWord * multiplier.wordAlign) == 0 && matrix.lineStride % perWord == 0 &&
         matrix.start % perWord == 0;
}

}  // namespace

bool NeedsRounding(const Matrix& matrix) {
  const Type type = matrix.view.type;
  return matrix.precision != Type::kFloat32 && matrix.precision != type && !IsFp8(type);
}

bool FitsBfloat16(const Matrix& matrix) {
  const Type type = NeedsRounding(matrix) ? matrix.precision : matrix.view.type;
  return type == Type::kBfloat16 || IsFp8(type);
}

const Multiplier& ChooseMultiplier(const Matrix& a, const Matrix& b) {
  return activePath->bfloat16 && FitsBfloat16(a) && FitsBfloat16(b) ? *activePath->bfloat16 : *activePath->float32;
}

size_t WordsFor(const Multiplier& multiplier, size_t depth) {
  return RoundUp(CeilDiv(depth, ValuesPerWord(multiplier)), multiplier.wordAlign);
}

size_t LeftCapacity(const Multiplier& multiplier, size_t rows, size_t depth) {
  return Product({SkewedStride(RoundUp(rows, multiplier.rowAlign)), SkewedStride(WordsFor(multiplier, depth))});
}

size_t RightCapacity(const Multiplier& multiplier, size_t columns, size_t depth) {
  return Product({RoundUp(columns, multiplier.panelWidth), WordsFor(multiplier, depth)});
}

bool IsLeftInPlace(const Multiplier& multiplier, const Matrix& matrix, size_t depth) {
  // Tiles load whole cache lines, which a matrix's own rows may straddle or alias.
  const bool suits = multiplier.rowAlign == 1 && matrix.along == Along::kSum;
  return suits && LineReader(multiplier, matrix).IsInPlace() && IsWholeWords(multiplier, matrix, depth);
}

LeftBlock PackLeft(const Multiplier& multiplier, const Matrix& matrix, Span rows, Span depth, Word* to) {
  LineReader reader(multiplier, matrix);
  if (IsLeftInPlace(multiplier, matrix, depth.count)) {
    const auto* words = reinterpret_cast<const Word*>(reader.Address(rows.start, depth.start));
    return {words, matrix.lineStride / ValuesPerWord(multiplier), 1};
  }
  const size_t words = WordsFor(multiplier, depth.count), stride = SkewedStride(words);
  const size_t paddedRows = RoundUp(rows.count, multiplier.rowAlign), across = SkewedStride(rows.count);
  if (matrix.along == Along::kSum) {
    for (size_t r = 0; r < rows.count; r++) reader.Copy(rows.start + r, depth, to + r * stride, words);
  } else if (multiplier.rowAlign == 1 && multiplier.panelWidth >= kWidePanel) {
    SpreadLines(multiplier, matrix, rows, depth, to, {across, across, 0});
    return {to, 1, across};
  } else {
    Scratch<Word> spread(words * across);
    const size_t filled = CeilDiv(depth.count, ValuesPerWord(multiplier));
    SpreadLines(multiplier, matrix, rows, depth, spread, {across, across, 0});
    std::fill(spread + filled * across, spread + words * across, 0);
    Ops().transpose(spread, across, words, rows.count, to, stride);
  }
  std::fill(to + rows.count * stride, to + paddedRows * stride, 0);
  return {to, stride, 1};
}

RightBlock PackRight(const Multiplier& multiplier, const Matrix& matrix, Span columns, Span depth, Word* to) {
  const size_t width = multiplier.panelWidth, words = WordsFor(multiplier, depth.count), panelStride = words * width;
  const size_t filled = CeilDiv(depth.count, ValuesPerWord(multiplier));
  for (size_t column = 0; column < columns.count; column += width) {
    Word* panel = to + column * words;
    std::fill(panel + (column + width > columns.count ? 0 : filled * width), panel + panelStride, 0);
  }
  if (matrix.along == Along::kResult) {
    SpreadLines(multiplier, matrix, columns, depth, to, {width, width, panelStride});
    return {to, panelStride, width};
  }
  LineReader reader(multiplier, matrix);
  const bool isInPlace = reader.IsInPlace() && IsWholeWords(multiplier, matrix, depth.count);
  const size_t group = std::min(width, kGroup);
  const size_t stride = isInPlace ? matrix.lineStride / ValuesPerWord(multiplier) : SkewedStride(words);
  Scratch<Word> lines(isInPlace ? 0 : group * stride);
  for (size_t column = 0; column < columns.count; column += group) {
    const size_t count = std::min(group, columns.count - column), first = columns.start + column;
    for (size_t c = 0; c < count && !isInPlace; c++) reader.Copy(first + c, depth, lines + c * stride, words);
    const Word* from = isInPlace ? reinterpret_cast<const Word*>(reader.Address(first, depth.start)) : lines;
    Ops().transpose(from, stride, count, words, to + column / width * panelStride + column % width, width);
  }
  return {to, panelStride, width};
}

}  // namespace trencadis
