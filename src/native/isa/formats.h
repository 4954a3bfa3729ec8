// Conversions between float32 and the narrow formats. src/backend/formats.ts does the same in JavaScript.
#pragma once

#include "isa/bfloat16.h"
#include "isa/fp8_table.h"
#include "isa/math.h"

namespace trencadis {
namespace {

constexpr uint32_t kInfinityBits = 0x7f800000u;

INLINE Bits ShiftRoundingToEven(Bits bits, int shift) {
  return (bits + ((bits >> shift) & 1) + ((1u << (shift - 1)) - 1)) >> shift;
}

// The code of a finite magnitude in a format with the given mantissa bits and exponent bias.
template <int kMantissa, int kBias>
INLINE Bits EncodeMagnitude(Floats magnitude) {
  // A float32 this large has the format's smallest subnormal as its last place.
  const Floats anchor = (Floats)(Bits{} + ((127u + 24 - kBias - kMantissa) << 23));
  const Bits subnormal = (Bits)(magnitude + anchor) - (Bits)anchor;
  const Bits normal = ShiftRoundingToEven((Bits)magnitude - ((127u - kBias) << 23), 23 - kMantissa);
  return (Ints)magnitude < ((128 - kBias) << 23) ? subnormal : normal;
}

// Rounds up with the probability of the fraction. `noise` is uniform below 2^16.
template <int kMantissa, int kBias>
INLINE Bits EncodeStochastically(Floats magnitude, Bits noise, bool flushTiny) {
  const Floats steps = magnitude * static_cast<float>(uint64_t{1} << (kBias - 1 + kMantissa + 16));
  const Ints isSubnormal = (Ints)magnitude < ((128 - kBias) << 23);
  Bits subnormal = ((Bits) __builtin_convertvector(isSubnormal ? steps : Floats{}, Ints) + noise) >> 16;
  if (flushTiny) subnormal = steps < 32768.0f ? Bits{} : subnormal;
  const Bits normal = ((Bits)magnitude - ((127u - kBias) << 23) + (noise << (7 - kMantissa))) >> (23 - kMantissa);
  return isSubnormal ? subnormal : normal;
}

INLINE Bits RoundingNoise(uint32_t seed, size_t first) {
  Bits hash = ((Bits)LaneIndices() + static_cast<uint32_t>(first)) * 0x9e3779b1u + seed;
  hash = (hash ^ (hash >> 16)) * 0x85ebca6bu;
  return ((hash ^ (hash >> 13)) * 0xc2b2ae35u) >> 16;
}

#if defined(__AVX512F__)
INLINE Shorts EncodeFloat16(Floats x) { return (Shorts)_mm512_maskz_cvtps_ph(0xffff, x, _MM_FROUND_TO_NEAREST_INT); }
INLINE Floats DecodeFloat16(Shorts codes) { return _mm512_maskz_cvtph_ps(0xffff, (__m256i)codes); }
#elif defined(__AVX2__)
INLINE Shorts EncodeFloat16(Floats x) { return (Shorts)_mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT); }
INLINE Floats DecodeFloat16(Shorts codes) { return _mm256_cvtph_ps((__m128i)codes); }
#else
INLINE Shorts EncodeFloat16(Floats x) {
  const Bits magnitude = x != x ? Bits{} + 0x7e00 : EncodeMagnitude<10, 15>(AtMost(Abs(x), 65536.0f));
  return ToShorts(magnitude | (((Bits)x >> 16) & 0x8000));
}
INLINE Floats DecodeFloat16(Shorts codes) {
  const Bits bits = Extend(codes), magnitude = bits & 0x7fff;
  const Floats subnormal = __builtin_convertvector((Ints)magnitude, Floats) * 0x1p-24f;
  const Bits normal = magnitude >= 0x7c00 ? (magnitude << 13) | kInfinityBits : (magnitude << 13) + (112u << 23);
  return WithSignOf(magnitude < 0x400 ? subnormal : (Floats)normal, (Floats)(bits << 16));
}
#endif

// E5M2 is the top byte of a float16. E4M3 fits in one too, with an exponent that is 8 too low.
template <Type kType>
INLINE Floats DecodeFp8(Bytes bytes) {
  const Shorts codes = ExtendToShorts(bytes);
  if (kType == Type::kE5M2) return DecodeFloat16(codes << 8);
  const Shorts magnitude = codes & 0x7f, isNan = (Shorts)(magnitude == 0x7f);
  return DecodeFloat16((magnitude << 7) | ((codes & 0x80) << 8) | (isNan & 0x7e00)) * 256.0f;
}

template <Type kType, bool kIsStochastic>
INLINE Bytes EncodeFp8(Floats x, const Fp8Cast& cast, size_t first) {
  constexpr int kMantissa = kType == Type::kE4M3 ? 3 : 2, kBias = kType == Type::kE4M3 ? 7 : 15;
  constexpr uint32_t kNan = kType == Type::kE4M3 ? 0x7f : 0x7e;
  const Floats magnitude = AtMost(Abs(x), cast.max);
  const Bits code =
      kIsStochastic ? EncodeStochastically<kMantissa, kBias>(magnitude, RoundingNoise(cast.seed, first), cast.flushTiny)
                    : EncodeMagnitude<kMantissa, kBias>(magnitude);
  // Only NaN encodes beyond the largest finite code.
  return ToBytes((code > kNan ? Bits{} + kNan : code) | (((Bits)x >> 24) & 0x80));
}

template <Type kType, bool kIsStochastic>
float QuantizeTo(const float* x, const float* scales, const Fp8Cast& given, size_t first, uint8_t* y, size_t n) {
  const Fp8Cast cast = given;
  Floats amax{};
  ForEachVector(n, [&](size_t i, auto part) {
    const Floats v = Load(x + i, part), scale = scales ? Load(scales + i, part) : Splat(cast.scale);
    amax = LargerMagnitude(amax, v);
    Store(y + i, EncodeFp8<kType, kIsStochastic>(v * scale, cast, first + i), part);
  });
  return Fold(amax, [](Floats a, Floats b) { return LargerMagnitude(a, b); });
}

float Quantize(const float* x, const float* scales, const Fp8Cast& cast, size_t first, void* y, size_t n) {
  const auto toE4M3 = cast.isStochastic ? QuantizeTo<Type::kE4M3, true> : QuantizeTo<Type::kE4M3, false>;
  const auto toE5M2 = cast.isStochastic ? QuantizeTo<Type::kE5M2, true> : QuantizeTo<Type::kE5M2, false>;
  return (cast.type == Type::kE4M3 ? toE4M3 : toE5M2)(x, scales, cast, first, static_cast<uint8_t*>(y), n);
}

template <class Codes, class Decode>
INLINE void WidenWith(const void* x, float* y, size_t n, Decode decode) {
  const char* from = static_cast<const char*>(x);
  ForEachVector(n, [&](size_t i, auto part) {
    Store(y + i, decode(LoadAs<Codes>(from + i * (sizeof(Codes) / kLanes), part)), part);
  });
}

INLINE Floats DecodeE8M0(Bytes bytes) {
  const Bits codes = Extend(bytes);
  return (Floats)(((codes == 0) | (codes == 255)) ? (codes << 23) | 0x400000 : codes << 23);
}

INLINE Floats DecodeInt8(Bytes bytes) { return __builtin_convertvector((Ints)(Extend(bytes) << 24) >> 24, Floats); }

// Saturates, with 0 for NaN. Adding 1.5 * 2^23 rounds to even and leaves the integer in the low bits.
INLINE Bytes EncodeInt8(Floats x) {
  const Floats bounded = x > 127.0f ? Splat(127) : (x < -128.0f ? Splat(-128) : (x == x ? x : Floats{}));
  return ToBytes((Bits)(bounded + 0x1.8p23f) & 0xff);
}

void Widen(const void* x, Type type, float* y, size_t n) {
  switch (type) {
    case Type::kFloat32:
      return (void)__builtin_memmove(y, x, 4 * n);
    case Type::kBfloat16:
      return WidenWith<Shorts>(x, y, n, [](Shorts v) { return (Floats)(Extend(v) << 16); });
    case Type::kFloat16:
      return WidenWith<Shorts>(x, y, n, [](Shorts v) { return DecodeFloat16(v); });
    case Type::kE4M3:
      return WidenWith<Bytes>(x, y, n, [](Bytes v) { return DecodeFp8<Type::kE4M3>(v); });
    case Type::kE5M2:
      return WidenWith<Bytes>(x, y, n, [](Bytes v) { return DecodeFp8<Type::kE5M2>(v); });
    case Type::kE8M0:
      return WidenWith<Bytes>(x, y, n, [](Bytes v) { return DecodeE8M0(v); });
    case Type::kInt32:
      return WidenWith<Ints>(x, y, n, [](Ints v) { return __builtin_convertvector(v, Floats); });
    case Type::kBool:
      return WidenWith<Bytes>(x, y, n, [](Bytes v) { return Truth(Extend(v) != 0); });
    case Type::kInt8:
      return WidenWith<Bytes>(x, y, n, [](Bytes v) { return DecodeInt8(v); });
  }
}

template <class Encode>
INLINE void NarrowWith(const float* x, void* y, size_t n, Encode encode) {
  char* to = static_cast<char*>(y);
  ForEachVector(n, [&](size_t i, auto part) {
    const auto codes = encode(Load(x + i, part));
    Store(to + i * (sizeof codes / kLanes), codes, part);
  });
}

// As an Int32Array stores a number: truncated, wrapped, and 0 for NaN.
void NarrowToIntegers(const float* x, int32_t* y, size_t n) {
  for (size_t i = 0; i < n; i++)
    y[i] = __builtin_fabsf(x[i]) < 0x1p62f ? static_cast<int32_t>(static_cast<int64_t>(x[i])) : 0;
}

void Narrow(const float* x, void* y, Type type, size_t n) {
  switch (type) {
    case Type::kFloat32:
      return (void)__builtin_memmove(y, x, 4 * n);
    case Type::kBfloat16:
      return StoreBfloat16(y, n, [=](size_t i, auto part) { return Load(x + i, part); });
    case Type::kFloat16:
      return NarrowWith(x, y, n, [](Floats v) { return EncodeFloat16(v); });
    case Type::kE4M3:
      return (void)Quantize(x, nullptr, {type, 1, 448, false, false, 0}, 0, y, n);
    case Type::kE5M2:
      return (void)Quantize(x, nullptr, {type, 1, 57344, false, false, 0}, 0, y, n);
    case Type::kE8M0:
      return NarrowWith(x, y, n, [](Floats v) { return ToBytes(((Bits)v >> 23) & 0xff); });
    case Type::kInt32:
      return NarrowToIntegers(x, static_cast<int32_t*>(y), n);
    case Type::kBool:
      return NarrowWith(x, y, n, [](Floats v) { return ToBytes((Bits)(v != 0.0f) & 1); });
    case Type::kInt8:
      return NarrowWith(x, y, n, [](Floats v) { return EncodeInt8(v); });
  }
}

void RoundToHalf(const float* x, Type type, float* y, size_t n) {
  if (type == Type::kBfloat16)
    return NarrowWith(x, y, n, [](Floats v) { return (Floats)(RoundToBfloat16(v) & 0xffff0000); });
  NarrowWith(x, y, n, [](Floats v) { return DecodeFloat16(EncodeFloat16(v)); });
}

template <Type kType>
void ToBfloat16(const uint8_t* x, uint16_t* y, size_t n) {
  ForEachVector(n, [&](size_t i, auto part) {
    Store(y + i, ToShorts((Bits)DecodeFp8<kType>(LoadAs<Bytes>(x + i, part)) >> 16), part);
  });
}

#if defined(__AVX512F__)
// Looks up 32 values at a time, and returns how many it did.
size_t LookUpBfloat16(const uint8_t* x, Type type, uint16_t* y, size_t n) {
  const __m512i* table =
      reinterpret_cast<const __m512i*>(type == Type::kE4M3 ? kE4M3AsBfloat16.codes : kE5M2AsBfloat16.codes);
  const __m512i t0 = table[0], t1 = table[1], t2 = table[2], t3 = table[3], sign = _mm512_set1_epi16(-0x8000);
  size_t i = 0;
  for (; i + 32 <= n; i += 32) {
    const __m512i codes = _mm512_cvtepi8_epi16(_mm256_loadu_si256(reinterpret_cast<const __m256i*>(x + i)));
    const __m512i low = _mm512_permutex2var_epi16(t0, codes, t1), high = _mm512_permutex2var_epi16(t2, codes, t3);
    const __mmask32 isHigh = _mm512_test_epi16_mask(codes, _mm512_set1_epi16(64));
    _mm512_storeu_si512(y + i, _mm512_mask_blend_epi16(isHigh, low, high) | (codes & sign));
  }
  return i;
}
#else
size_t LookUpBfloat16(const uint8_t*, Type, uint16_t*, size_t) { return 0; }
#endif

void Fp8ToBfloat16(const void* x, Type type, void* y, size_t n) {
  const auto* from = static_cast<const uint8_t*>(x);
  auto* to = static_cast<uint16_t*>(y);
  const size_t done = LookUpBfloat16(from, type, to, n);
  if (done < n)
    (type == Type::kE4M3 ? ToBfloat16<Type::kE4M3> : ToBfloat16<Type::kE5M2>)(from + done, to + done, n - done);
}

}  // namespace
}  // namespace trencadis
