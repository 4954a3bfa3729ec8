// The last step of a product: scales, bias and activation, and the way into the result's storage.
#pragma once

#include "isa/elementwise.h"
#include "isa/formats.h"

namespace trencadis {
namespace {

// Runs body(scale, sums, result) for each row.
template <class Body>
INLINE void ForEachRow(const Epilogue& epilogue, const SumBlock& given, Body body) {
  const SumBlock block = given;
  const size_t step = block.resultStride * SizeOf(block.type);
  for (size_t r = 0; r < block.rows; r++) {
    const float scale = epilogue.rowScales ? epilogue.scale * epilogue.rowScales[block.row + r] : epilogue.scale;
    body(scale, block.sums + r * block.stride, block.result + r * step);
  }
}

// What most products need, in one pass.
template <bool kHasBias, bool kIsRectified>
void FinishAtOnce(const Epilogue& epilogue, const SumBlock& block) {
  const float* bias = kHasBias ? epilogue.bias + block.column : nullptr;
  const size_t n = block.columns;
  const bool isNarrow = block.type == Type::kBfloat16;
  ForEachRow(epilogue, block, [=](float scale, const float* sums, char* result) {
    const auto value = [=](size_t i, auto part) {
      const Floats v = kHasBias ? Load(sums + i, part) * scale + Load(bias + i, part) : Load(sums + i, part) * scale;
      return kIsRectified ? AtLeast(v, 0) : v;
    };
    if (isNarrow) return StoreBfloat16(result, n, value);
    ForEachVector(n, [=](size_t i, auto part) { Store(result + i * sizeof(float), value(i, part), part); });
  });
}

void Finish(const Epilogue& epilogue, const SumBlock& block) {
  const bool isRectified = epilogue.activation == Unary::kRelu, isLinear = epilogue.activation == Unary::kIdentity;
  if (block.type <= Type::kBfloat16 && !epilogue.columnScales && (isRectified || isLinear)) {
    if (epilogue.bias) return (isRectified ? FinishAtOnce<true, true> : FinishAtOnce<true, false>)(epilogue, block);
    const bool isInPlace = block.result == reinterpret_cast<char*>(block.sums);
    if (isInPlace && isLinear && epilogue.scale == 1 && !epilogue.rowScales) return;
    return (isRectified ? FinishAtOnce<false, true> : FinishAtOnce<false, false>)(epilogue, block);
  }
  const auto from = [&](const float* values) { return values ? values + block.column : nullptr; };
  ForEachRow(epilogue, block, [&](float scale, float* sums, char* result) {
    Affine(sums, scale, from(epilogue.columnScales), from(epilogue.bias), sums, block.columns);
    if (!isLinear) ApplyUnary(epilogue.activation, sums, sums, block.columns, 0, 0);
    if (result != reinterpret_cast<char*>(sums)) Narrow(sums, result, block.type, block.columns);
  });
}

}  // namespace
}  // namespace trencadis
