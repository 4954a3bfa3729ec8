#pragma once

#include "gemm/gemm.h"

namespace trencadis {

// For a linear layer with more weights than inputs, as in inference. False if the problem is of another kind.
bool MultiplyStreamedWeights(const GemmProblem& problem);

}  // namespace trencadis
