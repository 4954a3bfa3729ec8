// The losses of tf.layers value by value. At a kink or a clipping bound, a slope is the one that tfjs gives.
#pragma once

#include "isa/layer_table.h"
#include "isa/math.h"

namespace trencadis {
namespace {

// x = 2^n * m with m between sqrt(1/2) and sqrt(2), and log(m) = 2 atanh((m - 1) / (m + 1)). Subnormals count as 0.
Floats Log(Floats x) {
  const Ints n = (Ints)((Bits)x - 0x3f3504f3) >> 23;
  const Floats m = (Floats)((Bits)x - ((Bits)n << 23)), s = (m - 1.0f) / (m + 1.0f), s2 = s * s;
  const Floats series = (((s2 * (2.0f / 9) + 2.0f / 7) * s2 + 2.0f / 5) * s2 + 2.0f / 3) * s2 + 2.0f;
  const Floats finite = __builtin_convertvector(n, Floats) * 0.693147181f + s * series;
  const Floats small = x < 0.0f ? Splat(__builtin_nanf("")) : Splat(-kInfinity);
  return x < 0x1p-126f ? small : (x < kInfinity ? finite : x);
}

INLINE Floats Direction(Floats x) { return x != x ? x : (x > 0.0f ? Splat(1) : Splat(-1)); }
INLINE Floats Clip(Floats x, float low, float high) { return AtMost(AtLeast(x, low), high); }

// Where clipping changed a value, no gradient passes.
INLINE Floats Unclipped(Floats x, Floats clipped, Floats slope) { return Abs(x - clipped) > 0.0f ? Floats{} : slope; }

INLINE Floats TermOf(Term term, bool isSlope, float eps, Floats t, Floats p) {
  const Floats error = p - t, margin = AtLeast(1.0f - t * p, 0);
  switch (term) {
    case Term::kSquaredError:
      return isSlope ? 2.0f * error : error * error;
    case Term::kAbsoluteError:
      return isSlope ? Direction(error) : Abs(error);
    case Term::kPercentageError:
      return 100.0f * (isSlope ? -Direction(-error) : Abs(error)) / AtLeast(Abs(t), eps);
    case Term::kSquaredLogarithmicError: {
      const Floats clipped = AtLeast(p, eps), difference = Log(1.0f + clipped) - Log(1.0f + AtLeast(t, eps));
      return isSlope ? Unclipped(p, clipped, 2.0f * difference / (1.0f + clipped)) : difference * difference;
    }
    case Term::kSquaredHinge:
      return isSlope ? -2.0f * t * margin : margin * margin;
    case Term::kHinge:
      return isSlope ? (margin > 0.0f ? -t : Floats{}) : margin;
    case Term::kLogCosh:
      return isSlope ? Tanh(error) : Abs(error) + Log(0.5f + 0.5f * Exp(-2.0f * Abs(error)));
    case Term::kBinaryCrossEntropy: {
      const Floats q = Clip(p, eps, 1 - eps);
      return isSlope ? Unclipped(p, q, (q - t) / (q * (1.0f - q))) : (t - 1.0f) * Log(1.0f - q) - t * Log(q);
    }
    case Term::kPoisson:
      return isSlope ? 1.0f - t / (p + eps) : p - t * Log(p + eps);
    case Term::kBinaryAccuracy:
      return isSlope ? Floats{} : Truth(t == Truth(p > 0.5f));
    case Term::kDivergence: {
      const Floats q = Clip(p, eps, 1);
      return isSlope ? Unclipped(p, q, -t / q) : t * Log(Clip(t, eps, 1) / q);
    }
    case Term::kCount:
      break;
  }
  return Floats{};
}

void LossTerms(Term term, bool isSlope, float eps, const float* targets, const float* predictions, float* y, size_t n) {
  for (size_t i = 0; i < n; i += kLanes) {
    const Tail part = {n - i < kLanes ? n - i : kLanes};
    Store(y + i, TermOf(term, isSlope, eps, Load(targets + i, part), Load(predictions + i, part)), part);
  }
}

}  // namespace
}  // namespace trencadis
