#pragma once

#include <cstddef>
#include <cstdint>

namespace trencadis {

// In the order of TYPE_CODES in src/backend/addon.ts.
enum class Type : uint8_t { kFloat32, kBfloat16, kFloat16, kE4M3, kE5M2, kE8M0, kInt32, kBool, kInt8 };
constexpr size_t kTypeCount = 9;

static constexpr size_t SizeOf(Type type) {
  if (type == Type::kFloat32 || type == Type::kInt32) return 4;
  return type == Type::kBfloat16 || type == Type::kFloat16 ? 2 : 1;
}

static constexpr bool IsFp8(Type type) { return type == Type::kE4M3 || type == Type::kE5M2; }
static constexpr size_t CeilDiv(size_t value, size_t step) { return (value + step - 1) / step; }
static constexpr size_t RoundUp(size_t value, size_t step) { return CeilDiv(value, step) * step; }

// The GEMM's unit along the summed axis: one float32, or two neighbouring bfloat16 values.
using Word = uint32_t;

}  // namespace trencadis
