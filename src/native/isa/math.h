// Elementary functions on vectors, accurate to a few units in the last place. NaN goes in, NaN comes out.
#pragma once

#include "isa/simd.h"

namespace trencadis {
namespace {

constexpr float kInfinity = __builtin_inff(), kLog2E = 1.44269504f;
constexpr uint32_t kSignBit = 0x80000000u;

INLINE Floats Abs(Floats x) { return (Floats)((Bits)x & ~kSignBit); }
INLINE Floats WithSignOf(Floats magnitude, Floats sign) { return (Floats)((Bits)magnitude | ((Bits)sign & kSignBit)); }
INLINE Floats Truth(Ints mask) { return mask ? Splat(1) : Floats{}; }
INLINE Floats AtLeast(Floats x, float low) { return Splat(low) > x ? Splat(low) : x; }
INLINE Floats AtMost(Floats x, float high) { return Splat(high) < x ? Splat(high) : x; }
INLINE Floats Maximum(Floats a, Floats b) { return b != b ? b : (b > a ? b : a); }
INLINE Floats Minimum(Floats a, Floats b) { return b != b ? b : (b < a ? b : a); }

// Magnitudes order as their bits do, with NaN above infinity.
INLINE Floats LargerMagnitude(Floats a, Floats b) {
  const Ints left = (Ints)Abs(a), right = (Ints)Abs(b);
  return (Floats)(left > right ? left : right);
}

// Adding 2^23 leaves no room for a fraction, so the hardware rounds it, ties to even.
INLINE Floats RoundToEven(Floats x) { return Abs(x) < 0x1p23f ? WithSignOf((Abs(x) + 0x1p23f) - 0x1p23f, x) : x; }

INLINE Floats Floor(Floats x) {
  const Floats nearest = RoundToEven(x);
  return nearest - Truth(nearest > x);
}

// e^x = 2^n * e^r with |r| <= ln(2) / 2. Results below the smallest normal are 0, since subnormals are slow.
INLINE Floats Exp(Floats x) {
  constexpr float kShifter = 0x1.8p23f, kLn2High = 0x1.62e4p-1f, kLn2Low = 0x1.7f7d1cp-20f, kLowest = -86.9f;
  const Floats bounded = AtMost(AtLeast(x, kLowest), 89.0f);
  const Floats shifted = bounded * kLog2E + kShifter, n = shifted - kShifter;
  const Floats r = (bounded - n * kLn2High) - n * kLn2Low;
  // Twice the series times 2^(n - 1), because 2^128 is no float.
  Floats series = r * (2.0f / 5040) + 2.0f / 720;
  series = ((series * r + 2.0f / 120) * r + 2.0f / 24) * r + 2.0f / 6;
  series = ((series * r + 1.0f) * r + 2.0f) * r + 2.0f;
  return x < kLowest ? Floats{} : series * (Floats)(((Bits)shifted + 126) << 23);
}

// 2^x for x <= 0, in about half the steps of Exp. It too gives 0 below the smallest normal.
INLINE Floats FractionOfTwo(Floats x) {
  constexpr float kShifter = 0x1.8p23f + 127;
  const Floats shifted = x + kShifter, r = x - (shifted - kShifter);
  // Fitted on [-0.5, 0.5], with an error below 2e-8.
  Floats series = (r * 0.000153707049f + 0.00133998482f) * r + 0.00961837359f;
  series = (((series * r + 0.0555032901f) * r + 0.240226477f) * r + 0.693147182f) * r + 1.0f;
  return x < -125.0f ? Floats{} : series * (Floats)((Bits)shifted << 23);
}

INLINE Floats Expm1(Floats x) {
  const Floats series =
      ((((x * (1.0f / 5040) + 1.0f / 720) * x + 1.0f / 120) * x + 1.0f / 24) * x + 1.0f / 6) * x + 0.5f;
  return Abs(x) < 0.35f ? series * x * x + x : Exp(x) - 1.0f;
}

INLINE Floats Sigmoid(Floats x) { return 1.0f / (1.0f + Exp(-x)); }

INLINE Floats Tanh(Floats x) {
  const Floats e = Expm1(-2.0f * Abs(x));
  return WithSignOf(Abs(e / (e + 2.0f)), x);
}

INLINE Floats Gaussian(Floats x) { return FractionOfTwo(x * x * -kLog2E); }

// erfc(|x|) / Gaussian(x), by formula 7.1.26 of Abramowitz and Stegun: the absolute error of erfc is below 1.5e-7.
INLINE Floats ScaledErfc(Floats x) {
  const Floats t = 1.0f / (1.0f + 0.3275911f * Abs(x));
  return ((((1.061405429f * t - 1.453152027f) * t + 1.421413741f) * t - 0.284496736f) * t + 0.254829592f) * t;
}

INLINE Floats Erf(Floats x) { return WithSignOf(Abs(1.0f - ScaledErfc(x) * Gaussian(x)), x); }

INLINE Floats NormalCdf(Floats x) {
  const Floats z = x * 0.70710678f, tail = 0.5f * ScaledErfc(z) * Gaussian(z);
  return x < 0.0f ? tail : 1.0f - tail;
}

INLINE Floats GeluSlope(Floats x) { return NormalCdf(x) + x * 0.39894228f * Gaussian(x * 0.70710678f); }

// GELU's tanh form is x * sigmoid(kGeluGain * (x + kGeluCubic * x^3)).
constexpr float kGeluGain = 1.59576912f, kGeluCubic = 0.044715f;

INLINE Floats GeluTanhGate(Floats x) { return Sigmoid(kGeluGain * (x + kGeluCubic * x * x * x)); }

INLINE Floats GeluTanhSlope(Floats x) {
  const Floats gate = GeluTanhGate(x);
  return gate + x * gate * (1.0f - gate) * kGeluGain * (1.0f + 3 * kGeluCubic * x * x);
}

}  // namespace
}  // namespace trencadis
