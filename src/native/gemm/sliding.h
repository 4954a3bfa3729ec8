#pragma once

#include "gemm/gemm.h"

namespace trencadis {

// A product whose left operand is the patches of images, and whose right one lies along the result.
void MultiplyPatches(const GemmProblem& problem);

}  // namespace trencadis
