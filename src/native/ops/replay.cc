// Many calls for the price of one. Each checks its arguments as it does when JavaScript makes it.
#include "core/call.h"

namespace trencadis {
namespace {

void Replay(Call& call) {
  const View bytes = call.Bytes();
  const size_t count = bytes.count / sizeof(double);
  bytes.Sized({count, sizeof(double)});
  if (count == 0) return;
  Scratch<double> numbers(count);
  std::memcpy(numbers, bytes.data, bytes.count);
  const std::vector<Exports::Function>& functions = Exports::All();
  for (Call inner(call, numbers, numbers + count); inner.HasNumbers();)
    functions[inner.Code(functions.size())].run(inner);
}

const Exports exports = {{"replay", Replay}};

}  // namespace
}  // namespace trencadis
