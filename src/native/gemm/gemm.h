#pragma once

#include "gemm/pack.h"

namespace trencadis {

// activation(sum * scale * rowScales[row] * columnScales[column] + bias[column]). Any array may be null.
struct Epilogue {
  float scale = 1;
  const float *rowScales = nullptr, *columnScales = nullptr, *bias = nullptr;
  Unary activation = Unary::kIdentity;
};

// The result is m by n, contiguous from `resultStart`, in the storage of `result`.
struct GemmProblem {
  size_t m, n, k;
  Matrix a, b;
  View result;
  size_t resultStart = 0;
  Epilogue epilogue = {};
};

// Sums are float32, and their order depends on the shapes and the path but not on the threads.
void Gemm(const GemmProblem& problem);

}  // namespace trencadis
