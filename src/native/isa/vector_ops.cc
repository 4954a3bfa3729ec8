#include "isa/dots.h"
#include "isa/elementwise.h"
#include "isa/epilogue.h"
#include "isa/formats.h"
#include "isa/integers.h"
#include "isa/layers.h"
#include "isa/shuffles.h"

namespace trencadis {
namespace {

constexpr VectorOps MakeTable() {
  VectorOps ops{};
  ops.widen = Widen;
  ops.narrow = Narrow;
  ops.roundToHalf = RoundToHalf;
  ops.fp8ToBfloat16 = Fp8ToBfloat16;
  ops.quantize = Quantize;
  ops.spreadFloats = SpreadFloats;
  ops.spreadPairs = SpreadPairs;
  ops.spreadRoundedPairs = SpreadRoundedPairs;
  ops.transpose = Transpose;
  ops.quantizeAlongLine = QuantizeAlongLine;
  ops.raiseToMagnitudes = RaiseToMagnitudes;
  ops.quantizeAcrossLines = QuantizeAcrossLines;
  ops.scaleIntegerSums = ScaleIntegerSums;
  ops.unary = ApplyUnary;
  ops.binary = ApplyBinary;
  ops.binaryBfloat16 = ApplyBinaryBfloat16;
  ops.fill = Fill;
  ops.select = Select;
  ops.multiplyAdd = MultiplyAdd;
  ops.affine = Affine;
  ops.finish = Finish;
  ops.reduce = ApplyReduce;
  ops.dot = Dot;
  ops.dotLines = DotLines;
  ops.mixLines = MixLines;
  ops.softmax = Softmax;
  ops.softmaxBand = SoftmaxBand;
  ops.softmaxBandGradient = SoftmaxBandGradient;
  ops.normalize = Normalize;
  ops.normalizeGradient = NormalizeGradient;
  ops.rotate = Rotate;
  ops.swiGluGradient = SwiGluGradient;
  ops.adam = Adam;
  return ops;
}

}  // namespace

extern const VectorOps TABLE = MakeTable();

}  // namespace trencadis
