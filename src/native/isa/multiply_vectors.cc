// The GEMM micro-kernel on vector registers: float32, bfloat16 with PAIRS, or int8 with INTEGERS values in a word.
#include "isa/pairs.h"

#if defined(INTEGERS)
#include "isa/integer_dots.h"
#endif

namespace trencadis {
namespace {

// A tile's sums, one row of the panel and one broadcast word have to fit in the registers: 32 of them, or 16.
constexpr size_t kRows = 6;
#if LANES == 16 || (LANES == 4 && defined(__aarch64__))
constexpr size_t kVectors = 4;
#else
constexpr size_t kVectors = 2;
#endif
constexpr size_t kPanelWidth = kVectors * kLanes;

#if defined(INTEGERS)
constexpr Type kType = Type::kInt8;
constexpr IntegerWords kIntegers = {INTEGERS, kIsLeftOffset};
INLINE Floats AddProducts(Floats sums, Floats a, Floats b) { return AddIntegerProducts(sums, a, b); }
#elif !defined(PAIRS)
constexpr Type kType = Type::kFloat32;
constexpr IntegerWords kIntegers = {};
INLINE Floats AddProducts(Floats sums, Floats a, Floats b) { return sums + a * b; }
#else
constexpr Type kType = Type::kBfloat16;
constexpr IntegerWords kIntegers = {};
INLINE Floats AddProducts(Floats sums, Floats a, Floats b) { return AddPairProducts(sums, a, b); }
#endif

template <size_t kHeight, size_t kWidth>
void MultiplyTile(const BlockProduct& product, const Word* left, const Word* right, float* c) {
  const size_t rowStride = product.left.rowStride, wordStride = product.left.wordStride, cStride = product.cStride;
  const size_t bStride = product.right.wordStride;
  Floats sums[kHeight][kWidth];
#pragma GCC unroll 24
  for (size_t i = 0; i < kHeight * kWidth; i++) {
    const size_t r = i / kWidth, v = i % kWidth;
    sums[r][v] = product.accumulate ? Load(c + r * cStride + v * kLanes, Whole{}) : Floats{};
  }
  for (size_t segment = 0; segment < product.segments.count; segment++) {
    const Word *a = left + segment * product.segments.leftStride, *b = right + segment * product.segments.rightStride;
#pragma GCC unroll 2
    for (size_t words = product.words; words > 0; words--, a += wordStride, b += bStride) {
      Floats columns[kWidth];
#pragma GCC unroll 4
      for (size_t v = 0; v < kWidth; v++) columns[v] = Load(b + v * kLanes, Whole{});
#pragma GCC unroll 6
      for (size_t r = 0; r < kHeight; r++) {
        const Floats word = (Floats)(Bits{} + a[r * rowStride]);
#pragma GCC unroll 4
        for (size_t v = 0; v < kWidth; v++) sums[r][v] = AddProducts(sums[r][v], word, columns[v]);
      }
    }
  }
#pragma GCC unroll 24
  for (size_t i = 0; i < kHeight * kWidth; i++) {
    const size_t r = i / kWidth, v = i % kWidth;
    Store(c + r * cStride + v * kLanes, sums[r][v], Whole{});
  }
}

// Finds the tile that fits an edge of the block.
template <size_t kHeight, size_t kWidth>
INLINE void MultiplyFitting(size_t rows, size_t vectors, const BlockProduct& product, const Word* a, const Word* b,
                            float* c) {
  if constexpr (kHeight > 1 && kWidth == kVectors) {
    if (rows < kHeight) return MultiplyFitting<kHeight - 1, kWidth>(rows, vectors, product, a, b, c);
  }
  if constexpr (kWidth > 1) {
    if (vectors < kWidth) return MultiplyFitting<kHeight, kWidth - 1>(rows, vectors, product, a, b, c);
  }
  MultiplyTile<kHeight, kWidth>(product, a, b, c);
}

void Multiply(const BlockProduct& product) {
  for (size_t row = 0; row < product.rows; row += kRows) {
    const Word *a = product.left.words + row * product.left.rowStride, *b = product.right.words;
    for (size_t column = 0; column < product.columns; column += kPanelWidth, b += product.right.panelStride) {
      float* c = product.c + row * product.cStride + column;
      MultiplyFitting<kRows, kVectors>(product.rows - row, CeilDiv(product.columns - column, kLanes), product, a, b, c);
    }
  }
}

}  // namespace

extern const Multiplier TABLE = {kType, kRows, kPanelWidth, 1, kLanes, 1, Multiply, kIntegers};

}  // namespace trencadis
