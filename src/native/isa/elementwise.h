// Elementwise operations and reductions, with the special cases of the TensorFlow.js CPU backend.
#pragma once

#include "isa/formats.h"

namespace trencadis {
namespace {

template <class Function, class... Inputs>
INLINE void Map(float* y, size_t n, Function function, const Inputs*... inputs) {
  ForEachVector(n, [&](size_t i, auto part) { Store(y + i, function(Load(inputs + i, part)...), part); });
}

// For functions that are rare in training, the C library's versions do.
template <class Function, class... Inputs>
INLINE void MapScalars(float* y, size_t n, Function function, const Inputs*... inputs) {
  for (size_t i = 0; i < n; i++) y[i] = function(inputs[i]...);
}

#define VECTOR_CASE(op, expression) \
  case Unary::op:                   \
    return Map(y, n, [=](Floats x) -> Floats { return expression; }, input)
#define SCALAR_CASE(op, expression) \
  case Unary::op:                   \
    return MapScalars(y, n, [](float x) { return expression; }, input)

void ApplyUnary(Unary op, const float* input, float* y, size_t n, float first, float second) {
  switch (op) {
    VECTOR_CASE(kIdentity, x);
    VECTOR_CASE(kAbs, Abs(x));
    VECTOR_CASE(kNeg, -x);
    VECTOR_CASE(kSquare, x * x);
    VECTOR_CASE(kSqrt, Sqrt(x));
    VECTOR_CASE(kRsqrt, 1.0f / Sqrt(x));
    VECTOR_CASE(kReciprocal, 1.0f / x);
    VECTOR_CASE(kExp, Exp(x));
    VECTOR_CASE(kExpm1, Expm1(x));
    SCALAR_CASE(kLog, __builtin_logf(x));
    SCALAR_CASE(kLog1p, __builtin_log1pf(x));
    SCALAR_CASE(kSin, __builtin_sinf(x));
    SCALAR_CASE(kCos, __builtin_cosf(x));
    SCALAR_CASE(kTan, static_cast<float>(__builtin_tan(x)));
    VECTOR_CASE(kErf, Erf(x));
    VECTOR_CASE(kSigmoid, Sigmoid(x));
    VECTOR_CASE(kTanh, Tanh(x));
    SCALAR_CASE(kSoftplus, x > 20 ? x : __builtin_log1pf(__builtin_expf(x)));
    VECTOR_CASE(kRelu, AtLeast(x, 0));
    VECTOR_CASE(kRelu6, AtMost(AtLeast(x, 0), 6));
    VECTOR_CASE(kLeakyRelu, x < 0.0f ? x * first : x);
    VECTOR_CASE(kElu, x >= 0.0f ? x : Expm1(x));
    VECTOR_CASE(kSelu, x >= 0.0f ? x * 1.05070099f : Expm1(x) * 1.75809934f);
    VECTOR_CASE(kGelu, x * NormalCdf(x));
    VECTOR_CASE(kGeluTanh, x * GeluTanhGate(x));
    VECTOR_CASE(kFloor, Floor(x));
    VECTOR_CASE(kCeil, -Floor(-x));
    VECTOR_CASE(kRound, RoundToEven(x));
    VECTOR_CASE(kSign, Truth(x > 0.0f) - Truth(x < 0.0f));
    VECTOR_CASE(kStep, x != x ? x : (x > 0.0f ? Splat(1) : Splat(first)));
    VECTOR_CASE(kClipByValue, AtMost(AtLeast(x, first), second));
    VECTOR_CASE(kIsNan, Truth(x != x));
    VECTOR_CASE(kIsInf, Truth(Abs(x) == kInfinity));
    VECTOR_CASE(kIsFinite, Truth(Abs(x) < kInfinity));
    VECTOR_CASE(kLogicalNot, Truth(x == 0.0f));
    case Unary::kCount:
      return;
  }
}

#undef VECTOR_CASE
#undef SCALAR_CASE
#define VECTOR_CASE(op, expression) \
  case Binary::op:                  \
    return Map(y, n, [](Floats a, Floats b) -> Floats { return expression; }, left, right)
#define SCALAR_CASE(op, expression) \
  case Binary::op:                  \
    return MapScalars(y, n, [](double a, double b) { return static_cast<float>(expression); }, left, right)

// As Math.pow, which unlike C has no answer for 1 to an infinite or unknown power.
INLINE double Power(double a, double b) {
  if (b == 2) return a * a;
  return __builtin_fabs(a) == 1 && !__builtin_isfinite(b) ? __builtin_nan("") : __builtin_pow(a, b);
}

INLINE Floats SwiGlu(Floats gate, Floats up) { return gate * Sigmoid(gate) * up; }
INLINE Floats ReluGradient(Floats dy, Floats x) { return x > 0.0f ? dy : (x != x ? x : Floats{}); }

void ApplyBinary(Binary op, const float* left, const float* right, float* y, size_t n) {
  switch (op) {
    VECTOR_CASE(kAdd, a + b);
    VECTOR_CASE(kSub, a - b);
    VECTOR_CASE(kMultiply, a * b);
    VECTOR_CASE(kRealDiv, a / b);
    VECTOR_CASE(kMaximum, Maximum(a, b));
    VECTOR_CASE(kMinimum, Minimum(a, b));
    SCALAR_CASE(kFloorDiv, __builtin_floor(a / b));
    SCALAR_CASE(kMod, FlooredRemainder(a, b));
    SCALAR_CASE(kPow, Power(a, b));
    VECTOR_CASE(kEqual, Truth(a == b));
    VECTOR_CASE(kNotEqual, Truth(a != b));
    VECTOR_CASE(kLess, Truth(a < b));
    VECTOR_CASE(kLessEqual, Truth(a <= b));
    VECTOR_CASE(kGreater, Truth(a > b));
    VECTOR_CASE(kGreaterEqual, Truth(a >= b));
    VECTOR_CASE(kLogicalAnd, a != 0.0f ? Truth(b != 0.0f) : Floats{});
    VECTOR_CASE(kLogicalOr, a != 0.0f ? Splat(1) : Truth(b != 0.0f));
    VECTOR_CASE(kSquaredDifference, (a - b) * (a - b));
    VECTOR_CASE(kPrelu, a < 0.0f ? a * b : a);
    VECTOR_CASE(kSwiGlu, SwiGlu(a, b));
    VECTOR_CASE(kLargerMagnitude, LargerMagnitude(a, b));
    // The gradients take dy first.
    VECTOR_CASE(kEluGrad, b >= 0.0f ? a : a * (b + 1.0f));
    VECTOR_CASE(kReluGrad, ReluGradient(a, b));
    VECTOR_CASE(kGeluGrad, a * GeluSlope(b));
    VECTOR_CASE(kGeluTanhGrad, a * GeluTanhSlope(b));
    case Binary::kCount:
      return;
  }
}

#undef VECTOR_CASE
#undef SCALAR_CASE

// The two values of each word are worked on where they lie, so nothing has to be shuffled.
template <bool kIsExact = false, class Function>
INLINE bool MapBfloat16(const void* a, const void* b, void* y, size_t n, Function function) {
  const auto rounded = [=](Bits u, Bits v) {
    const Floats result = function((Floats)u, (Floats)v);
    return kIsExact ? (Bits)result : RoundToBfloat16(result);
  };
  const auto both = [=](Bits u, Bits v) {
    return rounded(u << 16, v << 16) >> 16 | (rounded(u & 0xffff0000, v & 0xffff0000) & 0xffff0000);
  };
  ForEachVector(n / 2, [=](size_t i, auto part) {
    const auto read = [=](const void* from) { return (Bits)Load(static_cast<const Word*>(from) + i, part); };
    Store(static_cast<Word*>(y) + i, (Floats)both(read(a), read(b)), part);
  });
  if (n % 2 == 0) return true;
  const auto last = [=](const void* from) { return Bits{} + static_cast<const uint16_t*>(from)[n - 1]; };
  static_cast<uint16_t*>(y)[n - 1] = static_cast<uint16_t>(both(last(a), last(b))[0]);
  return true;
}

bool ApplyBinaryBfloat16(Binary op, const void* a, const void* b, void* y, size_t n) {
  if (op == Binary::kAdd) return MapBfloat16(a, b, y, n, [](Floats u, Floats v) { return u + v; });
  if (op == Binary::kSwiGlu) return MapBfloat16(a, b, y, n, [](Floats u, Floats v) { return SwiGlu(u, v); });
  return op == Binary::kReluGrad &&
         MapBfloat16<true>(a, b, y, n, [](Floats u, Floats v) { return ReluGradient(u, v); });
}

void Fill(float value, float* y, size_t n) {
  Map(y, n, [=] { return Splat(value); });
}

void Select(const float* condition, const float* a, const float* b, float* y, size_t n) {
  Map(y, n, [](Floats is, Floats then, Floats otherwise) { return is != 0.0f ? then : otherwise; }, condition, a, b);
}

void MultiplyAdd(const float* a, const float* b, const float* c, float* y, size_t n) {
  Map(y, n, [](Floats u, Floats v, Floats w) { return u * v + w; }, a, b, c);
}

void Affine(const float* x, float scale, const float* scales, const float* bias, float* y, size_t n) {
  ForEachVector(n, [&](size_t i, auto part) {
    Floats v = Load(x + i, part) * scale;
    if (scales) v *= Load(scales + i, part);
    Store(y + i, bias ? v + Load(bias + i, part) : v, part);
  });
}

// Combines term(i, part) over a run, lane by lane, in two chains to hide the latency of each step.
template <class Combine, class Term>
INLINE Floats AccumulateLanes(size_t n, float identity, Combine combine, Term term) {
  Floats total = Splat(identity), other = total;
  ForEachVector(n, [&](size_t i, auto part) {
    const Floats next = combine(other, Pad(term(i, part), identity, part));
    other = total, total = next;
  });
  return combine(total, other);
}

template <class Combine, class Term>
INLINE float Accumulate(size_t n, float identity, Combine combine, Term term) {
  return Fold(AccumulateLanes(n, identity, combine, term), combine);
}

template <class Term>
INLINE Floats SumLanes(size_t n, Term term) {
  return AccumulateLanes(n, 0, kPlus, term);
}

template <class Term>
INLINE float Sum(size_t n, Term term) {
  return Fold(SumLanes(n, term), kPlus);
}

float ApplyReduce(Reduce op, const float* x, size_t n) {
  const auto read = [=](size_t i, auto part) { return Load(x + i, part); };
  switch (op) {
    case Reduce::kProd:
      return Accumulate(n, 1, [](Floats a, Floats b) { return a * b; }, read);
    case Reduce::kMax:
      return Accumulate(n, -kInfinity, [](Floats a, Floats b) { return Maximum(a, b); }, read);
    case Reduce::kMin:
      return Accumulate(n, kInfinity, [](Floats a, Floats b) { return Minimum(a, b); }, read);
    case Reduce::kAmax:
      return Accumulate(n, 0, [](Floats a, Floats b) { return LargerMagnitude(a, b); }, read);
    default:
      return Sum(n, read);
  }
}

float Dot(const float* a, const float* b, size_t n) {
  return Sum(n, [=](size_t i, auto part) { return Load(a + i, part) * Load(b + i, part); });
}

}  // namespace
}  // namespace trencadis
