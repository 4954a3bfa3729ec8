#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// Updates the parameter and both moments in place.
void Adam(Call& call) {
  const View parameter = call.Buffer();
  const auto next = [&] { return View(call.Buffer().Sized({parameter.count})); };
  const View m = next().Typed(Type::kFloat32), v = next().Typed(Type::kFloat32), gradient = next();
  AdamFactors factors;
  factors.gradientScale = call.Float();
  const double beta1 = call.Number(), beta2 = call.Number();
  factors.beta1 = static_cast<float>(beta1), factors.rest1 = static_cast<float>(1 - beta1);
  factors.beta2 = static_cast<float>(beta2), factors.rest2 = static_cast<float>(1 - beta2);
  factors.keep = call.Float(), factors.stepSize = call.Float(), factors.rootScale = call.Float(),
  factors.eps = call.Float();
  ParallelRuns(parameter.count, [&](size_t start, size_t n) {
    RunBuffer first, second;
    parameter.Load(start, n, first);
    float* values = parameter.Target(start, first);
    Ops().adam(factors, gradient.Load(start, n, second), values, m.Floats() + start, v.Floats() + start, n);
    parameter.Commit(start, n, values);
  });
}

const Exports exports = {{"adam", Adam}};

}  // namespace
}  // namespace trencadis
