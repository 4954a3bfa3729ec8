// AMX's eight tile registers of 16 rows by 16 words, and their plain C++ model. A word holds two bfloat16 values, or
// with INTEGERS, four int8 ones.
#pragma once

#include "core/types.h"

namespace trencadis {
namespace {

constexpr size_t kTileSide = 16;

#if defined(__AMX_BF16__) || defined(__AMX_INT8__)

// Written as assembly because GCC's intrinsics do not tell the optimizer that they read and write memory.
struct Tiles {
  Tiles() {
    struct alignas(64) Configuration {
      uint8_t palette = 1, startRow = 0, reserved[14] = {};
      uint16_t rowBytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
      uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
    };
    static constexpr Configuration kWanted;
    // Loading a configuration is slow, and reading it back is not. Other code on this thread may have changed it.
    Configuration current;
    __asm__ volatile("sttilecfg %0" : "=m"(current));
    if (__builtin_memcmp(&current, &kWanted, sizeof current) != 0) __asm__ volatile("ldtilecfg %0" ::"m"(kWanted));
  }

  template <int kTile>
  void Zero() {
    __asm__ volatile("tilezero %%tmm%c0" ::"i"(kTile));
  }

  template <int kTile>
  void Load(const void* from, size_t wordStride) {
    __asm__ volatile("tileloadd (%0,%1,4), %%tmm%c2" ::"r"(from), "r"(wordStride), "i"(kTile) : "memory");
  }

  template <int kTile>
  void Store(void* to, size_t wordStride) {
    __asm__ volatile("tilestored %%tmm%c2, (%0,%1,4)" ::"r"(to), "r"(wordStride), "i"(kTile) : "memory");
  }

  template <int kSums, int kLeft, int kRight>
  void AddProducts() {
#if defined(INTEGERS)
    __asm__ volatile("tdpbssd %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(kSums), "i"(kLeft), "i"(kRight));
#else
    __asm__ volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" ::"i"(kSums), "i"(kLeft), "i"(kRight));
#endif
  }
};

#else

struct Tiles {
  Word words[8][kTileSide][kTileSide];

#if defined(INTEGERS)
  using Sum = int32_t;

  static Sum Dot(Word a, Word b) {
    Sum sum = 0;
    for (int shift = 0; shift < 32; shift += 8)
      sum += static_cast<int8_t>(a >> shift) * static_cast<int8_t>(b >> shift);
    return sum;
  }
#else
  using Sum = float;

  static float AsFloat(Word bits) {
    float value;
    __builtin_memcpy(&value, &bits, sizeof value);
    return value;
  }

  static Sum Dot(Word a, Word b) {
    return AsFloat(a << 16) * AsFloat(b << 16) + AsFloat(a & 0xffff0000) * AsFloat(b & 0xffff0000);
  }
#endif

  template <int kTile>
  void Zero() {
    __builtin_memset(words[kTile], 0, sizeof words[kTile]);
  }

  template <int kTile>
  void Load(const void* from, size_t wordStride) {
    for (size_t r = 0; r < kTileSide; r++)
      __builtin_memcpy(words[kTile][r], static_cast<const Word*>(from) + r * wordStride, 64);
  }

  template <int kTile>
  void Store(void* to, size_t wordStride) {
    for (size_t r = 0; r < kTileSide; r++)
      __builtin_memcpy(static_cast<Word*>(to) + r * wordStride, words[kTile][r], 64);
  }

  template <int kSums, int kLeft, int kRight>
  void AddProducts() {
    for (size_t r = 0; r < kTileSide; r++) {
      Sum sums[kTileSide];
      __builtin_memcpy(sums, words[kSums][r], sizeof sums);
      for (size_t w = 0; w < kTileSide; w++) {
        for (size_t c = 0; c < kTileSide; c++) sums[c] += Dot(words[kLeft][r][w], words[kRight][w][c]);
      }
      __builtin_memcpy(words[kSums][r], sums, sizeof sums);
    }
  }
};

#endif

}  // namespace
}  // namespace trencadis
