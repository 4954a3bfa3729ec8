#pragma once

#include "gemm/pack.h"

namespace trencadis {

// The result is m by n, contiguous from `resultStart`, in the storage of `result`.
struct GemmProblem {
  size_t m, n, k;
  Matrix a, b;
  View result;
  size_t resultStart = 0;
  Epilogue epilogue = {};
  // The product is added to a float32 result. Of the epilogue, only `scale` applies then.
  bool addsToResult = false;
};

// Sums are float32, and their order depends on the shapes and the path but not on the threads.
void Gemm(const GemmProblem& problem);

// Applies the epilogue to some sums, which it may overwrite, and stores them.
void Finish(const GemmProblem& problem, Span rows, Span columns, float* sums, size_t stride);

// Stores the product from parts of its sum, each m rows that are `stride` apart.
void FinishParts(const GemmProblem& problem, const float* parts, size_t count, size_t stride);

}  // namespace trencadis
