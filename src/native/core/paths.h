#pragma once

#include <vector>

#include "isa/tables.h"

namespace trencadis {

// One choice of instructions for everything the addon does.
struct Path {
  const char* name;
  // Why this process cannot use it; empty if it can.
  const char* obstacle;
  const VectorOps* ops;
  const Multiplier* float32;
  // Null without bfloat16 instructions: narrow operands then widen while they are packed.
  const Multiplier* bfloat16;
  const Multiplier* int8;
  const PairDots* pairDots = nullptr;
};

// Fastest first, then the software models.
const std::vector<Path>& Paths();

// The path of the JavaScript thread that called into the addon, also on the threads that work for it.
extern __thread const Path* activePath;

inline const VectorOps& Ops() { return *activePath->ops; }

}  // namespace trencadis
