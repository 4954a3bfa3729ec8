// One bfloat16 vector times many lines of bfloat16 or FP8. Widening those to float32 would not keep up with memory, so
// they are multiplied in pairs, and each FP8 byte is looked up as a bfloat16 value.
#include "isa/fp8_table.h"
#include "isa/lane_sums.h"
#include "isa/pairs.h"

namespace trencadis {
namespace {

constexpr size_t kStep = 4 * kLanes, kGroup = 8;
// Lines are fetched a page ahead, since the hardware prefetcher stops at the end of each page.
constexpr size_t kPageBytes = 4096;

// The two bytes of each magnitude's bfloat16 code.
struct ByteTables {
  alignas(64) uint8_t low[128] = {}, high[128] = {};

  constexpr explicit ByteTables(const uint16_t* codes) {
    for (int i = 0; i < 128; i++)
      low[i] = static_cast<uint8_t>(codes[i]), high[i] = static_cast<uint8_t>(codes[i] >> 8);
  }
};
constexpr ByteTables kE4M3Bytes(kE4M3AsBfloat16.codes), kE5M2Bytes(kE5M2AsBfloat16.codes);

// Groups of eight values go to these alternately.
struct Widened {
  Floats even, odd;
};

#if defined(__AVX512VBMI__)
class Decoder {
 public:
  explicit Decoder(const ByteTables& tables)
      : low_{_mm512_load_si512(tables.low), _mm512_load_si512(tables.low + 64)},
        high_{_mm512_load_si512(tables.high), _mm512_load_si512(tables.high + 64)} {}

  // Values past `count` are zero.
  Widened operator()(const uint8_t* from, size_t count) const {
    const __m512i codes =
        count == kStep ? _mm512_loadu_si512(from) : _mm512_maskz_loadu_epi8((1ull << count) - 1, from);
    const __m512i low = _mm512_permutex2var_epi8(low_[0], codes, low_[1]);
    const __m512i high = _mm512_permutex2var_epi8(high_[0], codes, high_[1]) | (codes & _mm512_set1_epi8(-0x80));
    return {(Floats)_mm512_unpacklo_epi8(low, high), (Floats)_mm512_unpackhi_epi8(low, high)};
  }

 private:
  const __m512i low_[2], high_[2];
};
#else
class Decoder {
 public:
  explicit Decoder(const ByteTables& tables) : tables_(tables) {}

  Widened operator()(const uint8_t* from, size_t count) const {
    uint16_t codes[2][2 * kLanes] = {};
    for (size_t i = 0; i < count; i++) {
      const int magnitude = from[i] & 0x7f, high = tables_.high[magnitude] | (from[i] & 0x80);
      codes[i / kGroup % 2][i / (2 * kGroup) * kGroup + i % kGroup] =
          static_cast<uint16_t>(high << 8 | tables_.low[magnitude]);
    }
    return {Load(codes[0], Whole{}), Load(codes[1], Whole{})};
  }

 private:
  const ByteTables& tables_;
};
#endif

// The same for lines that are bfloat16 already, which come in their own order.
INLINE Widened ReadBfloat16(const uint8_t* from, size_t count) {
  if (count == kStep) return {Load(from, Whole{}), Load(from + sizeof(Floats), Whole{})};
  Widened values{};
  __builtin_memcpy(&values, from, 2 * count);
  return values;
}

void Arrange(uint16_t* x, size_t n, Type lines) {
  for (size_t at = 0; at < n && IsFp8(lines); at += kStep) {
    uint16_t groups[kStep / kGroup][kGroup];
    __builtin_memcpy(groups, x + at, sizeof groups);
    for (size_t g = 0; g < kStep / kGroup; g++)
      __builtin_memcpy(x + at + g % 2 * kStep / 2 + g / 2 * kGroup, groups[g], sizeof groups[g]);
  }
}

template <size_t kSize, class Read>
INLINE void DotLinesWith(const uint16_t* x, size_t n, const void* lines, size_t stride, size_t count, float* y,
                         const Read& read) {
  SumLines(count, y, [&](size_t index) {
    const uint8_t* line = static_cast<const uint8_t*>(lines) + index * stride * kSize;
    Floats even{}, odd{};
    const auto add = [&](size_t at, size_t length) {
      const Widened values = read(line + at * kSize, length);
      even = AddPairProducts(even, Load(x + at, Whole{}), values.even);
      odd = AddPairProducts(odd, Load(x + at + kStep / 2, Whole{}), values.odd);
    };
    size_t i = 0;
    for (; i + kStep <= n; i += kStep) {
      for (size_t byte = 0; byte < kStep * kSize; byte += 64) __builtin_prefetch(line + i * kSize + byte + kPageBytes);
      add(i, kStep);
    }
    if (i < n) add(i, n - i);
    return even + odd;
  });
}

void DotLines(const uint16_t* x, size_t n, const void* lines, Type type, size_t stride, size_t count, float* y) {
  if (type == Type::kBfloat16)
    return DotLinesWith<2>(x, n, lines, stride, count, y,
                           [](const uint8_t* from, size_t length) { return ReadBfloat16(from, length); });
  DotLinesWith<1>(x, n, lines, stride, count, y, Decoder(type == Type::kE4M3 ? kE4M3Bytes : kE5M2Bytes));
}

}  // namespace

extern const PairDots TABLE = {kStep, Arrange, DotLines};

}  // namespace trencadis
