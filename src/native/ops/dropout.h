#pragma once

#include "core/call.h"
#include "isa/layer_table.h"

namespace trencadis {

// Reads the probability, then the seed, which may be absent if nothing is dropped.
inline DropoutMask ReadDropout(Call& call) {
  const double p = call.Number();
  Require(p >= 0 && p < 1, "the probability must be at least 0 and below 1");
  const View seed = call.OptionalBuffer();
  if (p == 0) return {{0, 0}, 0, 1};
  const int32_t* words = seed.Sized({2}).Typed(Type::kInt32).Integers();
  return {{static_cast<uint32_t>(words[0]), static_cast<uint32_t>(words[1])},
          static_cast<uint32_t>(p * 0x1p32),
          static_cast<float>(1 / (1 - p))};
}

}  // namespace trencadis
