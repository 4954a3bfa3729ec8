// Many calls for the price of one. Each checks its arguments as it does when JavaScript makes it.
#include "core/call.h"

namespace trencadis {
namespace {

// The calls name buffers by their places in a table, which starts with those that they read and ends with their
// results.
void Replay(Call& call) {
  const View calls = call.Bytes(), table = call.Bytes();
  const size_t count = calls.count / sizeof(double), places = table.count / sizeof(uint32_t);
  calls.Sized({count, sizeof(double)}), table.Sized({places, sizeof(uint32_t)});
  if (count == 0 || places == 0) return;
  Scratch<double> numbers(count);
  std::memcpy(numbers, calls.data, calls.count);
  std::vector<uint32_t> handles(places);
  std::memcpy(handles.data(), table.data, table.count);
  std::vector<bool> isOwn(places);
  Pool& pool = call.instance.pool;
  Call inner(call, numbers, numbers + count, handles);
  try {
    while (inner.HasNumbers()) {
      const Exports::Function& function = Exports::All()[inner.Code(Exports::All().size())];
      if (std::strcmp(function.name, "allocate") == 0) {
        const Type type = inner.TypeCode();
        const size_t size = inner.Size(), place = inner.Code(places);
        Require(handles[place] == 0, "a buffer's place is taken");
        handles[place] = static_cast<uint32_t>(pool.Allocate(type, size)), isOwn[place] = true;
      } else if (std::strcmp(function.name, "release") == 0) {
        const size_t place = inner.Code(places);
        Require(isOwn[place], "a replay releases only its own buffers");
        pool.Release(handles[place]);
        handles[place] = 0, isOwn[place] = false;
      } else {
        function.run(inner);
      }
    }
  } catch (...) {
    for (size_t place = 0; place < places; place++) {
      if (isOwn[place]) pool.Release(handles[place]);
    }
    throw;
  }
  std::memcpy(table.data, handles.data(), table.count);
}

const Exports exports = {{"replay", Replay}};

}  // namespace
}  // namespace trencadis
