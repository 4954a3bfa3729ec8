// Choosing the CPU path and the thread count.
#include "core/call.h"
#include "core/threads.h"
#include "gemm/gemm.h"

namespace trencadis {
namespace {

// Small whole numbers multiply exactly in every precision, so a working path has to give exactly these sums.
bool ReproducesProduct(Type precision, Along leftAlong, Along rightAlong) {
  constexpr size_t kM = 39, kN = 83, kK = 75;
  std::vector<float> a(kM * kK), b(kN * kK), result(kM * kN);
  for (size_t i = 0; i < a.size(); i++) a[i] = static_cast<float>(i * 7 % 11) - 5;
  for (size_t i = 0; i < b.size(); i++) b[i] = static_cast<float>(i * 5 % 13) - 6;
  const auto view = [](std::vector<float>& values) {
    return View{reinterpret_cast<char*>(values.data()), Type::kFloat32, values.size()};
  };
  const bool aAlongSum = leftAlong == Along::kSum, bAlongSum = rightAlong == Along::kSum;
  Gemm({kM,
        kN,
        kK,
        {view(a), 0, aAlongSum ? kK : kM, leftAlong, precision},
        {view(b), 0, bAlongSum ? kK : kN, rightAlong, precision},
        view(result)});
  for (size_t i = 0; i < result.size(); i++) {
    const size_t row = i / kN, column = i % kN;
    float sum = 0;
    for (size_t k = 0; k < kK; k++)
      sum += a[aAlongSum ? row * kK + k : k * kM + row] * b[bAlongSum ? column * kK + k : k * kN + column];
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
  for (Type precision : {Type::kFloat32, Type::kBfloat16}) {
    for (Along along : {Along::kSum, Along::kResult}) works = works && ReproducesProduct(precision, along, along);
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
