// Decoding a token: each weight is read once from where it lies, at the speed of memory.
#pragma once

#include "gemm/gemm.h"

namespace trencadis {

bool SuitsFewRows(const GemmProblem& problem);
void MultiplyFewRows(const GemmProblem& problem);

}  // namespace trencadis
