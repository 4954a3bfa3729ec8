#include "ops/dropout.h"

#include "ops/runs.h"

namespace trencadis {
namespace {

void Dropout(Call& call) {
  const DropoutMask mask = ReadDropout(call);
  const View x = call.Buffer(), y = call.Buffer().Sized({x.count});
  const LayerOps& ops = Layers();
  ParallelRuns(x.count, [&](size_t start, size_t n) {
    RunBuffer buffer;
    float* out = y.Target(start, buffer);
    ops.dropout(mask, start, x.Load(start, n, buffer), out, n);
    y.Commit(start, n, out);
  });
}

const Exports exports = {{"dropout", Dropout}};

}  // namespace
}  // namespace trencadis
