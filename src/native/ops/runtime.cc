// Choosing the CPU path and the thread count.
#include "core/call.h"
#include "core/threads.h"
#include "gemm/int8_gemm.h"

namespace trencadis {
namespace {

View ViewOf(std::vector<float>& values) {
  return {reinterpret_cast<char*>(values.data()), Type::kFloat32, values.size()};
}

// Small whole numbers multiply exactly in every precision, so a working path has to give exactly these sums.
bool ReproducesProduct(Type precision, Along along) {
  constexpr size_t kM = 39, kN = 83, kK = 75;
  std::vector<float> a(kM * kK), b(kN * kK), result(kM * kN);
  const bool isAlongSum = along == Along::kSum, isInt8 = precision == Type::kInt8;
  const auto at = [&](size_t result, size_t results, size_t k) {
    return isAlongSum ? result * kK + k : k * results + result;
  };
  const auto matrix = [&](std::vector<float>& values, size_t results, size_t period) {
    // Each slice has whole words of the largest int8, so its scale is 1 and an instruction that saturates would show.
    for (size_t i = 0; i < values.size(); i++)
      values[at(i / kK, results, i % kK)] = i % kK % 16 == 0 ? 127 : static_cast<float>(i * 7 % period) - 6;
    return Matrix{ViewOf(values), 0, isAlongSum ? kK : results, along, isInt8 ? Type::kFloat32 : precision};
  };
  (isInt8 ? Int8Gemm : Gemm)({kM, kN, kK, matrix(a, kM, 11), matrix(b, kN, 13), ViewOf(result)});
  for (size_t i = 0; i < result.size(); i++) {
    float sum = 0;
    for (size_t k = 0; k < kK; k++) sum += a[at(i / kN, kM, k)] * b[at(i % kN, kN, k)];
    if (result[i] != sum) return false;
  }
  return true;
}

void SelectPath(Call& call) {
  const std::string name = call.Text();
  const auto path = std::find_if(Paths().begin(), Paths().end(), [&](const Path& each) { return name == each.name; });
  Require(path != Paths().end() && path->obstacle[0] == '\0', "that path is not available");
  activePath = &*path;
  bool works = true;
  for (Type precision : {Type::kFloat32, Type::kBfloat16, Type::kInt8}) {
    for (Along along : {Along::kSum, Along::kResult}) works = works && ReproducesProduct(precision, along);
  }
  if (works) call.instance.path = &*path;
  napi_get_boolean(call.env, works, &call.result);
}

void ListPaths(Call& call) {
  std::vector<napi_value> pairs;
  for (const Path& path : Paths()) pairs.push_back(call.Value({call.Value(path.name), call.Value(path.obstacle)}));
  call.result = call.Value(pairs);
}

void SetThreads(Call& call) { SetThreadCount(std::max<size_t>(call.Code(kMaxThreads + 1), 1)); }

#define NAME_OF(name) call.Value(#name),

void ListOperations(Call& call) {
  call.result = call.Value({call.Value({TRENCADIS_UNARY_OPS(NAME_OF)}), call.Value({TRENCADIS_BINARY_OPS(NAME_OF)}),
                            call.Value({TRENCADIS_REDUCE_OPS(NAME_OF)})});
}

const Exports exports = {
    {"paths", ListPaths}, {"selectPath", SelectPath}, {"setThreads", SetThreads}, {"operations", ListOperations}};

}  // namespace
}  // namespace trencadis
