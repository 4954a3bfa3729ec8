#pragma once

#include "core/types.h"

namespace trencadis {
namespace {

// The bfloat16 code of each FP8 magnitude.
template <int kMantissa, int kBias, int kFirstSpecial>
struct Fp8Table {
  alignas(64) uint16_t codes[128] = {};

  constexpr Fp8Table() {
    for (int code = 1; code < 128; code++) {
      int normalized = code, shifts = 0;
      for (; normalized < (1 << kMantissa); shifts++) normalized *= 2;
      const int finite = (normalized << (7 - kMantissa)) + ((127 - kBias - shifts) << 7);
      codes[code] = static_cast<uint16_t>(code < kFirstSpecial ? finite : (code == 0x7c ? 0x7f80 : 0x7fc0));
    }
  }
};

constexpr Fp8Table<3, 7, 0x7f> kE4M3AsBfloat16;
constexpr Fp8Table<2, 15, 0x7c> kE5M2AsBfloat16;

}  // namespace
}  // namespace trencadis
