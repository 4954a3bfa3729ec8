// The update rules of tfjs's optimizers other than Adam, each in one pass and in place.
#include "ops/vectorize.h"
// The rest must come after it.
#include <cfloat>
#include <cmath>

#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// In the order of UPDATE_RULES in src/backend/addon.ts.
enum class Rule { kSgd, kMomentum, kNesterov, kRmsProp, kCenteredRmsProp, kAdagrad, kAdadelta, kAdamax, kCount };
constexpr size_t kSlotCounts[] = {0, 1, 1, 2, 3, 1, 2, 2};

// `decay` belongs to a rule's first slot, and `momentum` to its second.
struct Settings {
  float rate, decay, rest, momentum, eps;
};

// An average that decays for long would end among the subnormals, which are many times slower.
inline float Normal(float x) { return std::fabs(x) < FLT_MIN ? 0 : x; }

void Update(Rule rule, const Settings s, const float* __restrict g, float* __restrict p, float* __restrict a,
            float* __restrict b, float* __restrict c, size_t n) {
  const auto average = [=](float old, float value) { return Normal(old * s.decay + value * s.rest); };
  switch (rule) {
    case Rule::kSgd:
      for (size_t i = 0; i < n; i++) p[i] -= s.rate * g[i];
      return;
    case Rule::kMomentum:
      for (size_t i = 0; i < n; i++) a[i] = Normal(s.decay * a[i] + g[i]), p[i] -= s.rate * a[i];
      return;
    case Rule::kNesterov:
      for (size_t i = 0; i < n; i++) a[i] = Normal(s.decay * a[i] + g[i]), p[i] -= s.rate * (g[i] + a[i] * s.decay);
      return;
    case Rule::kRmsProp:
      for (size_t i = 0; i < n; i++) {
        a[i] = average(a[i], g[i] * g[i]);
        b[i] = Normal(b[i] * s.momentum + g[i] * s.rate / std::sqrt(a[i] + s.eps));
        p[i] -= b[i];
      }
      return;
    case Rule::kCenteredRmsProp:
      for (size_t i = 0; i < n; i++) {
        a[i] = average(a[i], g[i] * g[i]), c[i] = average(c[i], g[i]);
        b[i] = Normal(b[i] * s.momentum + g[i] * s.rate / std::sqrt(a[i] - (c[i] * c[i] + s.eps)));
        p[i] -= b[i];
      }
      return;
    case Rule::kAdagrad:
      for (size_t i = 0; i < n; i++) a[i] += g[i] * g[i], p[i] -= g[i] / std::sqrt(a[i] + s.eps) * s.rate;
      return;
    case Rule::kAdadelta:
      for (size_t i = 0; i < n; i++) {
        // tfjs divides by the average from before this step.
        const float change = std::sqrt(b[i] + s.eps) / std::sqrt(a[i] + s.eps) * g[i];
        a[i] = average(a[i], g[i] * g[i]), b[i] = average(b[i], change * change);
        p[i] -= change * s.rate;
      }
      return;
    default:
      for (size_t i = 0; i < n; i++) {
        const float decayed = Normal(b[i] * s.momentum), magnitude = std::fabs(g[i]);
        a[i] = average(a[i], g[i]), b[i] = decayed >= magnitude ? decayed : magnitude;
        p[i] -= s.rate * (a[i] / (b[i] + s.eps));
      }
  }
}

void UpdateParameter(Call& call) {
  const size_t code = call.Code(static_cast<size_t>(Rule::kCount));
  const float rate = call.Float();
  const double decay = call.Number();
  const Settings settings = {rate, static_cast<float>(decay), static_cast<float>(1 - decay), call.Float(),
                             call.Float()};
  const View gradient = call.Buffer();
  // The parameter, then its slots.
  float* written[4] = {};
  for (size_t i = 0; i <= kSlotCounts[code]; i++) {
    float* values = call.Buffer().Typed(Type::kFloat32).Sized({gradient.count}).Floats();
    Require(values != gradient.Floats() && std::count(written, written + i, values) == 0, "a buffer is given twice");
    written[i] = values;
  }
  ParallelRuns(gradient.count, [&](size_t start, size_t n) {
    RunBuffer buffer;
    const auto at = [&](size_t i) { return written[i] ? written[i] + start : nullptr; };
    Update(static_cast<Rule>(code), settings, gradient.Load(start, n, buffer), at(0), at(1), at(2), at(3), n);
  });
}

const Exports exports = {{"updateParameter", UpdateParameter}};

}  // namespace
}  // namespace trencadis
