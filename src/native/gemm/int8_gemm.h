#pragma once

#include "gemm/gemm.h"

namespace trencadis {

// As Gemm, after quantizing each row of a and each column of b to int8. Every path gives the same integer sums.
// The operands are float32 or bfloat16, and the epilogue has no scales of its own.
void Int8Gemm(const GemmProblem& problem);

}  // namespace trencadis
