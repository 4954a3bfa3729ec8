// The addon's functions for joining other ranks and working with them.
#include <mutex>

#include "core/call.h"
#include "ranks/averager.h"

namespace trencadis {
namespace {

// A process is one rank, so its link belongs to the first JavaScript thread that opens one, and is never closed.
std::mutex opening;
Link* processLink = nullptr;
thread_local Link* threadLink = nullptr;

Averager& TheAverager() {
  Require(threadLink, "this thread has not joined any ranks");
  // Never destroyed: its thread may still be waiting while the process exits.
  static Averager* averager = new Averager;
  return *averager;
}

// The link, once the averager is done with it.
Link& IdleLink() {
  TheAverager().Wait();
  return *threadLink;
}

template <class Open>
void Join(Call& call, const Open& open) {
  const std::lock_guard<std::mutex> lock(opening);
  Require(!processLink, "this process has already joined its ranks");
  threadLink = processLink = open().release();
  call.result = call.Value(
      {call.Value(static_cast<double>(threadLink->rank)), call.Value(static_cast<double>(threadLink->size))});
}

void JoinShared(Call& call) {
  const auto descriptor = static_cast<int>(call.Code(INT32_MAX));
  const size_t rank = call.Size(), ranks = call.Size();
  Join(call, [&] { return OpenSharedLink(descriptor, rank, ranks); });
}

void JoinMpi(Call& call) {
  const std::string library = call.Text();
  Join(call, [&] { return OpenMpiLink(library); });
}

void ReduceAcross(Call& call) {
  const Group group(IdleLink(), call.Sizes());
  const View x = call.Buffer();
  const std::vector<size_t> starts = call.Sizes(group.size), counts = call.Sizes(group.size);
  const View y = call.Buffer().Typed(x.type);
  const size_t yStart = call.Size();
  const bool isMax = call.Flag();
  const View factorBytes = call.Bytes().Sized({group.size, sizeof(float)});
  std::vector<float> factors(group.size);
  std::memcpy(factors.data(), factorBytes.data, factorBytes.count);
  group.Reduce(x, starts, counts, y, yStart, isMax, factors.data());
}

void GatherAcross(Call& call) {
  const Group group(IdleLink(), call.Sizes());
  const View x = call.Buffer();
  const size_t xStart = call.Size();
  const std::vector<size_t> counts = call.Sizes(group.size);
  group.Gather(x, xStart, counts, call.Buffer().Typed(x.type));
}

void BeginAverages(Call& call) {
  const Group group(IdleLink(), call.Sizes());
  const double weight = call.Number();
  const View plan = call.Bytes();
  TheAverager().Begin(group, weight, {plan.data, plan.data + plan.count});
}

void StartAverage(Call& call) {
  Averager& averager = TheAverager();
  const size_t handle = call.Size();
  Pool& pool = call.instance.pool;
  const View buffer = pool.Get(handle);
  Require(buffer.type == Type::kFloat32, "only float32 is averaged");
  pool.Lend(handle, averager.Add(buffer));
}

void ReportFailure(Call& call) {
  const auto kind = static_cast<Failure::Kind>(call.Code(Failure::kOutOfStep + 1));
  const size_t rank = call.Code(IdleLink().size);
  IdleLink().Report(kind, rank, call.Text());
}

void FirstFailure(Call& call) {
  Failure failure = IdleLink().FirstFailure();
  failure.text[sizeof(failure.text) - 1] = '\0';
  call.result = call.Value({call.Value(static_cast<double>(failure.kind)), call.Value(failure.rank),
                            call.Value(failure.witness), call.Value(failure.text)});
}

const Exports exports = {
    {"createSharedMemory", [](Call& call) { call.Return(CreateSharedMemory(call.Size())); }},
    {"joinShared", JoinShared},
    {"joinMpi", JoinMpi},
    {"joinedRanks", [](Call& call) { call.Return(static_cast<double>(IdleLink().JoinedRanks())); }},
    {"setRankTimeout", [](Call& call) { IdleLink().timeoutSeconds = call.Number(); }},
    {"leaveRanks", [](Call&) { IdleLink().Leave(); }},
    {"abortRanks", [](Call&) { IdleLink().Abort(); }},
    {"reportFailure", ReportFailure},
    {"firstFailure", FirstFailure},
    {"reduceAcross", ReduceAcross},
    {"gatherAcross", GatherAcross},
    {"beginAverages", BeginAverages},
    {"startAverage", StartAverage},
    {"finishAverages", [](Call& call) { call.Return(TheAverager().HasAveraged()); }}};

}  // namespace
}  // namespace trencadis
