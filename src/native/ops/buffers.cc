// Allocating buffers and moving their bytes to and from JavaScript.
#include "core/call.h"

namespace trencadis {
namespace {

void Allocate(Call& call) {
  const Type type = call.TypeCode();
  call.Return(static_cast<double>(call.instance.pool.Allocate(type, call.Size())));
}

void Release(Call& call) { call.instance.pool.Release(call.Size()); }

template <bool kToBuffer>
void Transfer(Call& call) {
  const View buffer = call.Buffer(), bytes = call.Bytes();
  bytes.Sized({buffer.count, SizeOf(buffer.type)});
  if (bytes.count > 0)
    std::memcpy(kToBuffer ? buffer.data : bytes.data, kToBuffer ? bytes.data : buffer.data, bytes.count);
}

void SetMemoryLimit(Call& call) { call.instance.pool.counters.limit = call.Size(); }

void ListCounters(Call& call) {
  const MemoryCounters& c = call.instance.pool.counters;
  std::vector<napi_value> values;
  for (size_t counter :
       {c.inUse, c.maxInUse, c.maxAllocSize, c.allocs, c.frees, c.totalAllocs, c.totalFrees, c.limit}) {
    values.push_back(call.Value(static_cast<double>(counter)));
  }
  call.result = call.Value(values);
}

void ResetCounters(Call& call) {
  MemoryCounters& counters = call.instance.pool.counters;
  const bool isAccumulated = call.Flag();
  counters.maxInUse = isAccumulated ? counters.inUse : 0;
  if (isAccumulated) counters.allocs = counters.frees = counters.maxAllocSize = 0;
}

const Exports exports = {{"allocate", Allocate},
                         {"release", Release},
                         {"write", Transfer<true>},
                         {"read", Transfer<false>},
                         {"setMemoryLimit", SetMemoryLimit},
                         {"memoryCounters", ListCounters},
                         {"resetMemoryCounters", ResetCounters}};

}  // namespace
}  // namespace trencadis
