// Collectives on pool buffers, over either link. A group is a list of ranks in rising order.
#include <mutex>

#include "core/call.h"
#include "ops/runs.h"
#include "ranks/link.h"

namespace trencadis {
namespace {

// A process is one rank, so its link belongs to the first JavaScript thread that opens one, and is never closed.
std::mutex opening;
Link* processLink = nullptr;
thread_local Link* threadLink = nullptr;

Link& CurrentLink() {
  Require(threadLink, "this thread has not joined any ranks");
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

struct Group {
  explicit Group(Call& call) : link(CurrentLink()), members(call.Sizes()), size(members.size()) {
    own = static_cast<size_t>(std::find(members.begin(), members.end(), link.rank) - members.begin());
    const bool rises = std::adjacent_find(members.begin(), members.end(), std::greater_equal<>()) == members.end();
    Require(own < size && rises && members.back() < link.size, "a group lists its ranks in order, this one among them");
  }

  // Ranks that disagree about a call get different tags, which the link reports.
  uint32_t Tag(size_t operation, Type type, const std::vector<size_t>& counts) const {
    uint64_t hash = operation * kTypeCount + static_cast<size_t>(type) + 1;
    for (size_t i = 0; i < size; i++) hash = (hash * 0x9e3779b97f4a7c15 + members[i]) * 0xbf58476d1ce4e5b9 + counts[i];
    return static_cast<uint32_t>((hash * 0x94d049bb133111eb) >> 32);
  }

  // Runs round(done, lengthOf) until each member's count is covered, and at least once.
  template <class Round>
  void InRounds(Type type, const std::vector<size_t>& counts, const Round& round) const {
    const size_t step = link.chunk / SizeOf(type), longest = *std::max_element(counts.begin(), counts.end());
    for (size_t done = 0; done == 0 || done < longest; done += step)
      round(done, [&](size_t member) { return std::min(step, counts[member] - std::min(done, counts[member])); });
  }

  Link& link;
  const std::vector<size_t> members;
  const size_t size;
  size_t own;
};

void RequireRange(const View& view, size_t start, size_t count) {
  Require(start + count <= view.count, "a range is outside its buffer");
}

Message Part(const View& view, size_t start, size_t count) {
  return count == 0 ? Message{} : Message{view.At(start), count * SizeOf(view.type)};
}

void CombineIntegers(const std::vector<Message>& terms, bool isMax, int32_t* result, size_t count) {
  const auto term = [&](size_t member, size_t i) { return reinterpret_cast<const int32_t*>(terms[member].data)[i]; };
  for (size_t i = 0; i < count; i++) {
    int64_t total = term(0, i);
    for (size_t member = 1; member < terms.size(); member++)
      total = isMax ? std::max<int64_t>(total, term(member, i)) : total + term(member, i);
    result[i] = static_cast<int32_t>(total);
  }
}

// In the order of the ranks and in float32, whatever the storage.
void CombineFloats(const std::vector<Message>& terms, bool isMax, const float* factors, const View& result) {
  ParallelRuns(result.count, [&](size_t start, size_t n) {
    RunBuffer total, widened, factor;
    for (size_t member = 0; member < terms.size(); member++) {
      const View term{const_cast<char*>(terms[member].data), result.type, result.count};
      const float* values = term.Load(start, n, widened);
      if (factors[member] != 1) {
        Ops().fill(factors[member], factor, n);
        Ops().binary(Binary::kMultiply, values, factor, widened, n);
        values = widened;
      }
      if (member == 0)
        std::memcpy(total, values, n * sizeof(float));
      else
        Ops().binary(isMax ? Binary::kMaximum : Binary::kAdd, total, values, total, n);
    }
    result.Commit(start, n, total);
  });
}

// Member i gets the reduction of everyone's x[starts[i], starts[i] + counts[i]), each times its rank's factor.
void ReduceAcross(Call& call) {
  const Group group(call);
  const View x = call.Buffer();
  const std::vector<size_t> starts = call.Sizes(group.size), counts = call.Sizes(group.size);
  const View y = call.Buffer().Typed(x.type);
  const size_t yStart = call.Size();
  const bool isMax = call.Flag();
  const View factorBytes = call.Bytes().Sized({group.size, sizeof(float)});
  std::vector<float> factors(group.size);
  std::memcpy(factors.data(), factorBytes.data, factorBytes.count);
  Require(x.type != Type::kBool, "booleans cannot be reduced");
  for (size_t i = 0; i < group.size; i++) RequireRange(x, starts[i], counts[i]);
  RequireRange(y, yStart, counts[group.own]);

  const uint32_t tag = group.Tag(isMax, x.type, counts);
  std::vector<Message> messages(group.size);
  group.InRounds(x.type, counts, [&](size_t done, const auto& lengthOf) {
    for (size_t i = 0; i < group.size; i++) messages[i] = Part(x, starts[i] + done, lengthOf(i));
    group.link.Exchange(group.members, tag, messages);
    if (lengthOf(group.own) == 0) return;
    const View result{y.At(yStart + done), y.type, lengthOf(group.own)};
    if (x.type == Type::kInt32) return CombineIntegers(messages, isMax, result.Integers(), result.count);
    CombineFloats(messages, isMax, factors.data(), result);
  });
}

// y becomes the members' parts, end to end. This rank's is in x, from xStart on.
void GatherAcross(Call& call) {
  const Group group(call);
  const View x = call.Buffer();
  const size_t xStart = call.Size();
  const std::vector<size_t> counts = call.Sizes(group.size);
  const View y = call.Buffer().Typed(x.type);
  std::vector<size_t> starts(group.size + 1);
  for (size_t i = 0; i < group.size; i++) {
    RequireRange(y, starts[i], counts[i]);
    starts[i + 1] = starts[i] + counts[i];
  }
  RequireRange(x, xStart, counts[group.own]);

  const uint32_t tag = group.Tag(2, x.type, counts);
  std::vector<Message> messages;
  group.InRounds(x.type, counts, [&](size_t done, const auto& lengthOf) {
    messages.assign(group.size, Part(x, xStart + done, lengthOf(group.own)));
    group.link.Exchange(group.members, tag, messages);
    for (size_t i = 0; i < group.size; i++) {
      if (lengthOf(i) > 0) std::memmove(y.At(starts[i] + done), messages[i].data, lengthOf(i) * SizeOf(y.type));
    }
  });
}

void ReportFailure(Call& call) {
  const auto kind = static_cast<Failure::Kind>(call.Code(Failure::kOutOfStep + 1));
  const size_t rank = call.Code(CurrentLink().size);
  CurrentLink().Report(kind, rank, call.Text());
}

void FirstFailure(Call& call) {
  Failure failure = CurrentLink().FirstFailure();
  failure.text[sizeof(failure.text) - 1] = '\0';
  call.result = call.Value({call.Value(static_cast<double>(failure.kind)), call.Value(failure.rank),
                            call.Value(failure.witness), call.Value(failure.text)});
}

const Exports exports = {
    {"createSharedMemory", [](Call& call) { call.Return(CreateSharedMemory(call.Size())); }},
    {"joinShared", JoinShared},
    {"joinMpi", JoinMpi},
    {"joinedRanks", [](Call& call) { call.Return(static_cast<double>(CurrentLink().JoinedRanks())); }},
    {"setRankTimeout", [](Call& call) { CurrentLink().timeoutSeconds = call.Number(); }},
    {"leaveRanks", [](Call&) { CurrentLink().Leave(); }},
    {"abortRanks", [](Call&) { CurrentLink().Abort(); }},
    {"reportFailure", ReportFailure},
    {"firstFailure", FirstFailure},
    {"reduceAcross", ReduceAcross},
    {"gatherAcross", GatherAcross}};

}  // namespace
}  // namespace trencadis
