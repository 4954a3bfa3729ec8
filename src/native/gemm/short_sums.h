#pragma once

#include "gemm/gemm.h"

namespace trencadis {

// Takes a product if whole columns of it fit the cache and the left operand is cheap to read again. False otherwise.
bool MultiplyShortSums(const GemmProblem& problem);

}  // namespace trencadis
