// One row of each fused layer.
#pragma once

#include "isa/elementwise.h"
#include "isa/lane_sums.h"

namespace trencadis {
namespace {

// A NaN need not win the maximum: it reaches the sum anyway.
constexpr auto kLarger = [](Floats a, Floats b) { return a > b ? a : b; };

INLINE Floats LargestLanes(const float* x, size_t n) {
  return AccumulateLanes(n, -kInfinity, kLarger, [=](size_t i, auto part) { return Load(x + i, part); });
}

// y = exp((x - max) * scale). Returns their sums by lane.
INLINE Floats Exponentiate(const float* x, float max, float scale, float* y, size_t n) {
  const float factor = scale * kLog2E;
  return SumLanes(n, [=](size_t i, auto part) {
    const Floats e = FractionOfTwo((Load(x + i, part) - max) * factor);
    Store(y + i, e, part);
    return e;
  });
}

float Softmax(const float* x, float* y, size_t n) {
  const float max = Fold(LargestLanes(x, n), kLarger);
  const float sum = Fold(Exponentiate(x, max, 1, y, n), kPlus), inverse = 1 / sum;
  Map(y, n, [=](Floats e) { return e * inverse; }, y);
  return max + __builtin_logf(sum);
}

INLINE size_t VisibleIn(const ScoreBand& band, size_t row) {
  return band.firstVisible + row < band.keys ? band.firstVisible + row : band.keys;
}

// Writes term(index) over a row's visible scores and zeros over the rest, in whole vectors.
template <class Term>
INLINE void RewriteRow(const ScoreBand& band, size_t row, float* scores, Term term) {
  const size_t visible = VisibleIn(band, row), start = row * band.stride;
  size_t i = 0;
  for (; i + kLanes <= visible; i += kLanes) Store(scores + start + i, term(start + i, Whole{}), Whole{});
  if (i < visible)
    Store(scores + start + i, Pad(term(start + i, Tail{visible - i}), 0, Tail{visible - i}), Whole{}), i += kLanes;
  for (; i < band.keys; i += kLanes) Store(scores + start + i, Floats{}, Whole{});
}

// Each stage goes over all rows before the next, since a short row alone would wait on its own reductions.
void SoftmaxBand(const ScoreBand& band, float* scores) {
  float largest[kMaxBandRows], sums[kMaxBandRows];
  FoldLines(band.rows, largest, kLarger,
            [&](size_t row) { return LargestLanes(scores + row * band.stride, VisibleIn(band, row)); });
  SumLines(band.rows, sums, [&](size_t row) {
    float* x = scores + row * band.stride;
    return Exponentiate(x, largest[row], band.scale, x, VisibleIn(band, row));
  });
  for (size_t row = 0; row < band.rows; row++) {
    const float inverse = 1 / sums[row];
    RewriteRow(band, row, scores, [=](size_t i, auto part) { return Load(scores + i, part) * inverse; });
  }
}

void SoftmaxBandGradient(const ScoreBand& band, const float* p, float* gradient) {
  float means[kMaxBandRows];
  SumLines(band.rows, means, [&](size_t row) {
    const float *weights = p + row * band.stride, *values = gradient + row * band.stride;
    return SumLanes(VisibleIn(band, row),
                    [=](size_t i, auto part) { return Load(weights + i, part) * Load(values + i, part); });
  });
  for (size_t row = 0; row < band.rows; row++) {
    const float mean = means[row], scale = band.scale;
    RewriteRow(band, row, gradient,
               [=](size_t i, auto part) { return Load(p + i, part) * (Load(gradient + i, part) - mean) * scale; });
  }
}

struct Moments {
  float mean, inverseDeviation;
};

Moments MomentsOf(const Norm& norm, const float* x) {
  const float width = static_cast<float>(norm.width);
  const float mean = norm.isCentered ? ApplyReduce(Reduce::kSum, x, norm.width) / width : 0;
  const float squares = Sum(norm.width, [=](size_t i, auto part) {
    const Floats deviation = Load(x + i, part) - mean;
    return deviation * deviation;
  });
  return {mean, 1 / __builtin_sqrtf(squares / width + norm.eps)};
}

void Normalize(const Norm& norm, const float* x, const float* bias, float* y) {
  const Moments moments = MomentsOf(norm, x);
  const float* weight = norm.weight;
  ForEachVector(norm.width, [=](size_t i, auto part) {
    const Floats v = (Load(x + i, part) - moments.mean) * moments.inverseDeviation * Load(weight + i, part);
    Store(y + i, bias ? v + Load(bias + i, part) : v, part);
  });
}

void NormalizeGradient(const Norm& norm, const float* x, const float* dy, float* dx, float* dWeight) {
  const Moments moments = MomentsOf(norm, x);
  const float width = static_cast<float>(norm.width);
  const float* weight = norm.weight;
  const auto normalized = [=](size_t i, auto part) {
    return (Load(x + i, part) - moments.mean) * moments.inverseDeviation;
  };
  const auto weighted = [=](size_t i, auto part) { return Load(dy + i, part) * Load(weight + i, part); };
  const float shift = norm.isCentered ? Sum(norm.width, weighted) / width : 0;
  const float slope =
      Sum(norm.width, [=](size_t i, auto part) { return weighted(i, part) * normalized(i, part); }) / width;
  ForEachVector(norm.width, [=](size_t i, auto part) {
    const Floats unit = normalized(i, part);
    Store(dWeight + i, Load(dWeight + i, part) + Load(dy + i, part) * unit, part);
    Store(dx + i, (weighted(i, part) - shift - unit * slope) * moments.inverseDeviation, part);
  });
}

void Rotate(const float* x, const float* cos, const float* sin, float direction, float* y, size_t heads, size_t half) {
  for (size_t head = 0; head < heads; head++, x += 2 * half, y += 2 * half) {
    ForEachVector(half, [=](size_t i, auto part) {
      const Floats first = Load(x + i, part), second = Load(x + half + i, part);
      const Floats c = Load(cos + i, part), s = Load(sin + i, part) * direction;
      Store(y + i, first * c - second * s, part);
      Store(y + half + i, second * c + first * s, part);
    });
  }
}

void SwiGluGradient(const float* gate, const float* up, const float* dy, float* dGate, float* dUp, size_t n) {
  ForEachVector(n, [=](size_t i, auto part) {
    const Floats g = Load(gate + i, part), u = Load(up + i, part), s = Sigmoid(g), scaled = Load(dy + i, part) * s;
    Store(dGate + i, scaled * u * (1.0f + g * (1.0f - s)), part);
    Store(dUp + i, scaled * g, part);
  });
}

// The moments of a weight that gets no gradient decay into subnormals, which some CPUs are very slow on.
INLINE Floats WithoutSubnormals(Floats x) { return Abs(x) < 0x1p-120f ? Floats{} : x; }

INLINE bool IsZero(Bits bits) {
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask((__m512i)bits, (__m512i)bits) == 0;
#elif defined(__AVX2__)
  return _mm256_testz_si256((__m256i)bits, (__m256i)bits);
#else
  uint32_t any = 0;
  for (size_t lane = 0; lane < kLanes; lane++) any |= bits[lane];
  return any == 0;
#endif
}

void Adam(const AdamFactors& factors, const float* gradient, float* parameter, float* m, float* v, size_t n) {
  const AdamFactors f = factors;
  ForEachVector(n, [=](size_t i, auto part) {
    const Floats g = Load(gradient + i, part) * f.gradientScale;
    const Floats oldFirst = Load(m + i, part), oldSecond = Load(v + i, part);
    // Most rows of a large embedding have never had a gradient. Their moments stay zero, and they only decay.
    if (IsZero((Bits)g | (Bits)oldFirst | (Bits)oldSecond) && f.eps > 0) {
      if (f.keep != 1) Store(parameter + i, Load(parameter + i, part) * f.keep, part);
      return;
    }
    const Floats first = WithoutSubnormals(oldFirst * f.beta1 + g * f.rest1);
    const Floats second = WithoutSubnormals(oldSecond * f.beta2 + g * g * f.rest2);
    Store(m + i, first, part);
    Store(v + i, second, part);
    const Floats change = first / (Sqrt(second) * f.rootScale + f.eps) * f.stepSize;
    Store(parameter + i, Load(parameter + i, part) * f.keep - change, part);
  });
}

}  // namespace
}  // namespace trencadis
