// What an instruction set provides. Everything outside this folder is compiled once and calls through these tables.
#pragma once

#include "core/types.h"

namespace trencadis {

// Named after the TensorFlow.js kernels. The addon tells JavaScript their codes.
// clang-format off
#define TRENCADIS_UNARY_OPS(X) \
  X(Identity) X(Abs) X(Neg) X(Square) X(Sqrt) X(Rsqrt) X(Reciprocal) X(Exp) X(Expm1) X(Log) X(Log1p) X(Sin) X(Cos) \
  X(Tan) X(Erf) X(Sigmoid) X(Tanh) X(Softplus) X(Relu) X(Relu6) X(LeakyRelu) X(Elu) X(Selu) X(Gelu) X(GeluTanh) \
  X(Floor) X(Ceil) X(Round) X(Sign) X(Step) X(ClipByValue) X(IsNan) X(IsInf) X(IsFinite) X(LogicalNot)
#define TRENCADIS_BINARY_OPS(X) \
  X(Add) X(Sub) X(Multiply) X(Maximum) X(Minimum) X(FloorDiv) X(Mod) X(Equal) X(NotEqual) X(Less) X(LessEqual) \
  X(Greater) X(GreaterEqual) X(LogicalAnd) X(LogicalOr) X(RealDiv) X(Pow) X(SquaredDifference) X(Prelu) X(EluGrad) \
  X(SwiGlu) X(GeluGrad) X(GeluTanhGrad) X(ReluGrad) X(LargerMagnitude)
#define TRENCADIS_REDUCE_OPS(X) X(Sum) X(Prod) X(Max) X(Min) X(Amax)
#define TRENCADIS_ENUMERATOR(name) k##name,
// clang-format on

enum class Unary { TRENCADIS_UNARY_OPS(TRENCADIS_ENUMERATOR) kCount };
enum class Binary { TRENCADIS_BINARY_OPS(TRENCADIS_ENUMERATOR) kCount };
enum class Reduce { TRENCADIS_REDUCE_OPS(TRENCADIS_ENUMERATOR) kCount };

// The remainder takes the divisor's sign.
static inline double FlooredRemainder(double a, double b) {
  const double remainder = __builtin_fmod(a, b);
  return (a < 0) == (b < 0) ? remainder : __builtin_fmod(remainder + b, b);
}

struct Fp8Cast {
  Type type;
  float scale, max;
  bool isStochastic, flushTiny;
  uint32_t seed;
};

constexpr size_t kMaxBandRows = 64;

// Rows of attention scores, padded to whole vectors. Each row sees one key more than the last, up to all `keys`.
struct ScoreBand {
  size_t rows, stride, firstVisible, keys;
  float scale;
};

struct Norm {
  const float* weight;
  size_t width;
  float eps;
  bool isCentered;
};

// p = p * keep - stepSize * m / (sqrt(v) * rootScale + eps)
struct AdamFactors {
  float gradientScale, beta1, rest1, beta2, rest2, keep, stepSize, rootScale, eps;
};

// activation(sum * scale * rowScales[row] * columnScales[column] + bias[column]). Any array may be null.
struct Epilogue {
  float scale = 1;
  const float *rowScales = nullptr, *columnScales = nullptr, *bias = nullptr;
  Unary activation = Unary::kIdentity;
};

// Sums that belong at `row` and `column` of a product, and where they are stored. That may be where they lie.
struct SumBlock {
  float* sums;
  size_t stride, row, column, rows, columns;
  char* result;
  Type type;
  size_t resultStride;
};

// How a multiplier wants int8 values: four in a word, or two of 16 bits. Offset ones have 128 added, to be unsigned.
struct IntegerWords {
  size_t perWord = 0;
  bool isOffset = false;
};

// Integer sums do not depend on their order, so the order is the one that packs fastest: in each group of this many
// words, word w holds the values w, w + kIntegerGroup, and so on.
constexpr size_t kIntegerGroup = 16;

// As in torchao. The floor keeps the inverse finite for a slice of zeros.
static inline float Int8Scale(float amax) { return amax / 127; }
static inline float InverseOfInt8Scale(float scale) { return 1 / (scale < 1e-12f ? 1e-12f : scale); }

// Loops over contiguous runs. An output may be the same run as an input.
struct VectorOps {
  void (*widen)(const void* x, Type type, float* y, size_t n);
  void (*narrow)(const float* x, void* y, Type type, size_t n);
  void (*roundToHalf)(const float* x, Type type, float* y, size_t n);
  void (*fp8ToBfloat16)(const void* x, Type type, void* y, size_t n);
  // `scales` may be null. `first` is the run's index in its tensor, which keys stochastic rounding. Returns amax.
  float (*quantize)(const float* x, const float* scales, const Fp8Cast& cast, size_t first, void* y, size_t n);

  // Writes a row of words in pieces of `width`, `stride` apart: floats, or pairs from two rows of bfloat16.
  void (*spreadFloats)(const void* x, size_t n, Word* y, size_t width, size_t stride);
  void (*spreadPairs)(const void* even, const void* odd, size_t n, Word* y, size_t width, size_t stride);
  // As spreadPairs, from two rows of float32.
  void (*spreadRoundedPairs)(const void* even, const void* odd, size_t n, Word* y, size_t width, size_t stride);
  void (*transpose)(const Word* x, size_t xStride, size_t rows, size_t columns, Word* y, size_t yStride);

  // These three read lines of float32 or bfloat16. The first writes whole groups of words and returns the line's scale.
  float (*quantizeAlongLine)(const void* line, Type type, size_t n, IntegerWords format, Word* y);
  void (*raiseToMagnitudes)(const void* line, Type type, size_t n, float* amax);
  // One word for each position, from `format.perWord` lines, laid out as by spreadFloats.
  void (*quantizeAcrossLines)(const void* const* lines, Type type, const float* inverses, size_t n, IntegerWords format,
                              Word* y, size_t width, size_t stride);
  // In place, float(sum - offset) * scale, with an offset and a scale for each column. Sums and offsets hold int32
  // bits.
  void (*scaleIntegerSums)(float* sums, size_t stride, size_t rows, size_t n, const float* offsets,
                           const float* scales);

  void (*unary)(Unary op, const float* x, float* y, size_t n, float first, float second);
  void (*binary)(Binary op, const float* a, const float* b, float* y, size_t n);
  // The commonest operations, straight on bfloat16. False for the others.
  bool (*binaryBfloat16)(Binary op, const void* a, const void* b, void* y, size_t n);
  void (*fill)(float value, float* y, size_t n);
  void (*select)(const float* condition, const float* a, const float* b, float* y, size_t n);
  void (*multiplyAdd)(const float* a, const float* b, const float* c, float* y, size_t n);
  // y = x * scale * scales + bias, where either array may be null.
  void (*affine)(const float* x, float scale, const float* scales, const float* bias, float* y, size_t n);
  // May overwrite the sums.
  void (*finish)(const Epilogue& epilogue, const SumBlock& block);
  float (*reduce)(Reduce op, const float* x, size_t n);
  float (*dot)(const float* a, const float* b, size_t n);
  // y[i] = x · line i, for lines of float32, 16-bit or FP8 values.
  void (*dotLines)(const float* x, size_t n, const void* lines, Type type, size_t stride, size_t count, float* y);
  // y = the sum of weights[i] * line i.
  void (*mixLines)(const float* weights, size_t count, const void* lines, Type type, size_t stride, size_t n, float* y);

  // Returns the log of the sum of exponentials.
  float (*softmax)(const float* x, float* y, size_t n);
  void (*softmaxBand)(const ScoreBand& band, float* scores);
  // Turns the gradient of the probabilities p into that of the scores.
  void (*softmaxBandGradient)(const ScoreBand& band, const float* p, float* gradient);
  void (*normalize)(const Norm& norm, const float* x, const float* bias, float* y);
  // Adds to dWeight.
  void (*normalizeGradient)(const Norm& norm, const float* x, const float* dy, float* dx, float* dWeight);
  void (*rotate)(const float* x, const float* cos, const float* sin, float direction, float* y, size_t heads,
                 size_t half);
  void (*swiGluGradient)(const float* gate, const float* up, const float* dy, float* dGate, float* dUp, size_t n);
  void (*adam)(const AdamFactors& factors, const float* gradient, float* parameter, float* m, float* v, size_t n);
};

// As VectorOps::dotLines, for a vector of bfloat16 and lines of bfloat16 or FP8.
struct PairDots {
  // The vector is padded with zeros to a whole number of these.
  size_t step;
  // Puts it into the order in which dotLines reads it.
  void (*arrange)(uint16_t* x, size_t n, Type lines);
  void (*dotLines)(const uint16_t* x, size_t n, const void* lines, Type type, size_t stride, size_t count, float* y);
};

// The word of row r at position w along the summed axis is words[r * rowStride + w * wordStride].
struct LeftBlock {
  const Word* words;
  size_t rowStride, wordStride;
};

// Panels of `Multiplier::panelWidth` columns, each laid out [word][column] and readable in whole vectors.
struct RightBlock {
  const Word* words;
  size_t panelStride, wordStride;
};

// A sum in several pieces of equal length, which begin this many words apart in each operand.
struct Segments {
  size_t count = 1, leftStride = 0, rightStride = 0;
};

// c is written in whole multiples of the multiplier's rowAlign and columnAlign.
struct BlockProduct {
  LeftBlock left;
  RightBlock right;
  size_t rows, columns, words;
  float* c;
  size_t cStride;
  bool accumulate;
  Segments segments = {};
};

struct Multiplier {
  // kFloat32, kBfloat16, or kInt8, whose sums are the bits of an int32.
  Type type;
  size_t stripRows, panelWidth;
  // A rowAlign above 1 marks a tile unit. It takes only blocks as they are packed, in one segment.
  size_t rowAlign, columnAlign, wordAlign;
  void (*multiply)(const BlockProduct& product);
  // Of the left operand. The right one is never offset.
  IntegerWords integers = {};
};

}  // namespace trencadis
