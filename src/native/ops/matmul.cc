#include "core/threads.h"
#include "gemm/int8_gemm.h"
#include "ops/products.h"

namespace trencadis {
namespace {

void CheckBatches(const View& operand, const std::vector<size_t>& batches, size_t matrixSize) {
  for (size_t batch : batches)
    Require(Product({batch + 1, matrixSize}) <= operand.count, "a batch lies outside its buffer");
}

Matrix LeftMatrix(const View& a, size_t batch, size_t m, size_t k, bool isTransposed, Type precision) {
  return {a, batch * m * k, isTransposed ? m : k, isTransposed ? Along::kResult : Along::kSum, precision};
}

Matrix RightMatrix(const View& b, size_t batch, size_t n, size_t k, bool isTransposed, Type precision) {
  return LeftMatrix(b, batch, n, k, !isTransposed, precision);
}

// Result i multiplies matrix aBatches[i] of a by matrix bBatches[i] of b, which covers any broadcasting.
void MatMul(Call& call) {
  const View a = call.Buffer(), b = call.Buffer(), y = call.Buffer();
  const std::vector<size_t> sizes = call.Sizes(3);
  const size_t m = sizes[0], n = sizes[1], k = sizes[2];
  const bool transposeA = call.Flag(), transposeB = call.Flag();
  const std::vector<size_t> aBatches = call.Sizes(), bBatches = call.Sizes(aBatches.size());
  const Type precision = ReadPrecision(call);
  const Unary activation = ReadActivation(call);
  const Widened bias(ReadVector(call, n));
  const float scale = call.Float();
  const Widened rowScales(ReadVector(call, m)), columnScales(ReadVector(call, n));
  CheckBatches(a, aBatches, Product({m, k}));
  CheckBatches(b, bBatches, Product({n, k}));
  y.Sized({aBatches.size(), m, n});

  const auto multiply = [&](size_t begin, size_t end) {
    for (size_t i = begin; i < end; i++) {
      const Matrix left = LeftMatrix(a, aBatches[i], m, k, transposeA, precision);
      const Matrix right = RightMatrix(b, bBatches[i], n, k, transposeB, precision);
      Gemm({m, n, k, left, right, y, i * m * n, {scale, rowScales, columnScales, bias, activation}});
    }
  };
  // A few large products each use all threads; many share them out.
  if (aBatches.size() < 2 * AvailableThreads()) return multiply(0, aBatches.size());
  ParallelRanges(aBatches.size(), m * n * (k / 16 + 1), multiply);
}

void Int8MatMul(Call& call) {
  const View a = call.Buffer(), b = call.Buffer(), y = call.Buffer();
  const std::vector<size_t> sizes = call.Sizes(3);
  const size_t m = sizes[0], n = sizes[1], k = sizes[2];
  const bool transposeA = call.Flag(), transposeB = call.Flag();
  const Widened bias(ReadVector(call, n));
  Require(a.type <= Type::kBfloat16 && b.type <= Type::kBfloat16, "the operands must be float32 or bfloat16");
  const Matrix left = LeftMatrix(a.Sized({m, k}), 0, m, k, transposeA, Type::kFloat32);
  const Matrix right = RightMatrix(b.Sized({n, k}), 0, n, k, transposeB, Type::kFloat32);
  Int8Gemm({m, n, k, left, right, y.Sized({m, n}), 0, {1, nullptr, nullptr, bias}});
}

const Exports exports = {{"matMul", MatMul}, {"int8MatMul", Int8MatMul}};

}  // namespace
}  // namespace trencadis
