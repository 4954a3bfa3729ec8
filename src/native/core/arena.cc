#include "core/arena.h"

#include <algorithm>
#include <new>

#include "core/types.h"
#include "system/system.h"

namespace trencadis {
namespace {

// Only the pages that get used become resident.
constexpr size_t kRegionBytes = size_t{1} << 30;
constexpr size_t kPage = 4096;

// The odd extra lines keep tensors of one size from starting on the same cache sets.
size_t Footprint(size_t bytes) { return RoundUp(bytes, kPage) + 5 * 64; }

// Under a limit on address space, V8 or a new thread would die without a message if we took the last of it.
bool HasHeadroom() {
  constexpr size_t kHeadroom = size_t{128} << 20;
  char* spare = os::ReservePages(kHeadroom);
  if (spare) os::ReleasePages(spare, kHeadroom);
  return spare != nullptr;
}

}  // namespace

Arena::~Arena() {
  for (const auto& [start, bytes] : regions_) os::ReleasePages(start, bytes);
}

Arena::Spans::iterator Arena::Grow(size_t bytes) {
  // A smaller region may still fit where address space is limited.
  for (size_t size : {std::max(bytes, kRegionBytes), bytes}) {
    size = RoundUp(size, kPage);
    char* start = os::ReservePages(size);
    if (!start) continue;
    if (!HasHeadroom()) {
      os::ReleasePages(start, size);
      continue;
    }
    regions_.emplace(start, size);
    committed_[start] = 0;
    return free_.emplace(start, size).first;
  }
  throw std::bad_alloc();
}

void Arena::Commit(char* block, size_t bytes) {
  auto& [region, committed] = *std::prev(committed_.upper_bound(block));
  const size_t needed = RoundUp(static_cast<size_t>(block - region) + bytes, kPage);
  if (needed <= committed) return;
  if (!os::CommitPages(region + committed, needed - committed)) throw std::bad_alloc();
  committed = needed;
}

char* Arena::Take(size_t bytes) {
  bytes = Footprint(bytes);
  auto span = free_.end();
  for (auto each = free_.begin(); each != free_.end(); ++each) {
    if (each->second >= bytes && (span == free_.end() || each->second < span->second)) span = each;
  }
  if (span == free_.end()) span = Grow(bytes);
  const auto [start, size] = *span;
  Commit(start, bytes);
  free_.erase(span);
  if (size > bytes) free_.emplace(start + bytes, size - bytes);
  return start;
}

bool Arena::IsWholeRegion(Spans::const_iterator span) const {
  const auto region = regions_.find(span->first);
  return region != regions_.end() && region->second == span->second;
}

void Arena::Give(char* block, size_t bytes) {
  const auto joinNext = [this](Spans::iterator span) {
    const auto next = std::next(span);
    if (next == free_.end() || span->first + span->second != next->first || regions_.count(next->first)) return false;
    span->second += next->second;
    free_.erase(next);
    return true;
  };
  auto span = free_.emplace(block, Footprint(bytes)).first;
  joinNext(span);
  if (span != free_.begin()) {
    if (const auto previous = std::prev(span); joinNext(previous)) span = previous;
  }
  // One empty region is kept for the next step; more go back to the system.
  if (!IsWholeRegion(span)) return;
  for (auto other = free_.begin(); other != free_.end(); ++other) {
    if (other == span || !IsWholeRegion(other)) continue;
    os::ReleasePages(span->first, span->second);
    committed_.erase(span->first);
    regions_.erase(span->first);
    free_.erase(span);
    return;
  }
}

}  // namespace trencadis
