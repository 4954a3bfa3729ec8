#include "ranks/group.h"

#include "ops/runs.h"

namespace trencadis {
namespace {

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

}  // namespace

Group::Group(Link& link, Sizes given)
    : link(link),
      members(std::move(given)),
      size(members.size()),
      own(static_cast<size_t>(std::find(members.begin(), members.end(), link.rank) - members.begin())) {
  const bool rises = std::adjacent_find(members.begin(), members.end(), std::greater_equal<>()) == members.end();
  Require(own < size && rises && members.back() < link.size, "a group lists its ranks in order, this one among them");
}

// Ranks that disagree about a call get different tags, which the link reports.
uint32_t Group::Tag(size_t operation, Type type, const Sizes& counts) const {
  uint64_t hash = operation * kTypeCount + static_cast<size_t>(type) + 1;
  for (size_t i = 0; i < size; i++) hash = (hash * 0x9e3779b97f4a7c15 + members[i]) * 0xbf58476d1ce4e5b9 + counts[i];
  return static_cast<uint32_t>((hash * 0x94d049bb133111eb) >> 32);
}

// Runs round(done, lengthOf) until each member's count is covered, and at least once.
template <class Round>
void Group::InRounds(Type type, const Sizes& counts, const Round& round) const {
  const size_t step = link.chunk / SizeOf(type), longest = *std::max_element(counts.begin(), counts.end());
  for (size_t done = 0; done == 0 || done < longest; done += step)
    round(done, [&](size_t member) { return std::min(step, counts[member] - std::min(done, counts[member])); });
}

void Group::Reduce(const View& x, const Sizes& starts, const Sizes& counts, const View& y, size_t yStart, bool isMax,
                   const float* factors) const {
  Require(x.type != Type::kBool, "booleans cannot be reduced");
  for (size_t i = 0; i < size; i++) RequireRange(x, starts[i], counts[i]);
  RequireRange(y, yStart, counts[own]);

  const uint32_t tag = Tag(isMax, x.type, counts);
  std::vector<Message> messages(size);
  InRounds(x.type, counts, [&](size_t done, const auto& lengthOf) {
    for (size_t i = 0; i < size; i++) messages[i] = Part(x, starts[i] + done, lengthOf(i));
    link.Exchange(members, tag, messages);
    if (lengthOf(own) == 0) return;
    const View result{y.At(yStart + done), y.type, lengthOf(own)};
    if (x.type == Type::kInt32) return CombineIntegers(messages, isMax, result.Integers(), result.count);
    CombineFloats(messages, isMax, factors, result);
  });
}

void Group::Gather(const View& x, size_t xStart, const Sizes& counts, const View& y) const {
  std::vector<size_t> starts(size + 1);
  for (size_t i = 0; i < size; i++) {
    RequireRange(y, starts[i], counts[i]);
    starts[i + 1] = starts[i] + counts[i];
  }
  RequireRange(x, xStart, counts[own]);

  const uint32_t tag = Tag(2, x.type, counts);
  std::vector<Message> messages;
  InRounds(x.type, counts, [&](size_t done, const auto& lengthOf) {
    messages.assign(size, Part(x, xStart + done, lengthOf(own)));
    link.Exchange(members, tag, messages);
    for (size_t i = 0; i < size; i++) {
      if (lengthOf(i) > 0) std::memmove(y.At(starts[i] + done), messages[i].data, lengthOf(i) * SizeOf(y.type));
    }
  });
}

}  // namespace trencadis
