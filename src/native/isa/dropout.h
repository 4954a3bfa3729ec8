// A counter-based generator. src/backend/fused/dropout.ts computes the same masks in JavaScript.
#pragma once

#include "isa/layer_table.h"
#include "isa/simd.h"

namespace trencadis {
namespace {

void Dropout(const DropoutMask& given, size_t first, const float* x, float* y, size_t n) {
  constexpr uint32_t kGoldenRatio = 0x9e3779b1u;
  const DropoutMask mask = given;
  Bits counter = ((Bits)LaneIndices() + static_cast<uint32_t>(first)) * kGoldenRatio + mask.seed[0];
  ForEachVector(n, [&](size_t i, auto part) {
    Bits hash = (counter ^ (counter >> 16)) * 0x85ebca6bu + mask.seed[1];
    hash = (hash ^ (hash >> 13)) * 0xc2b2ae35u;
    Store(y + i, Load(x + i, part) * (hash >= mask.threshold ? Splat(mask.factor) : Floats{}), part);
    counter += static_cast<uint32_t>(kLanes) * kGoldenRatio;
  });
}

}  // namespace
}  // namespace trencadis
