// Ranks on one machine: a mailbox in shared memory for each ordered pair of them.
#include <atomic>

#include "core/view.h"
#include "ranks/link.h"
#include "system/system.h"

namespace trencadis {
namespace {

enum Presence : uint32_t { kStarting, kJoined, kGone };

// Fresh memory is zero, which is the starting state of all of this.
struct alignas(64) Header {
  std::atomic<uint32_t> isFailureClaimed, isFailureWritten;
  Failure failure;
  std::atomic<uint32_t> presence[kMaxLocalRanks];
  // The rank that each one is waiting for, plus one.
  std::atomic<uint32_t> awaited[kMaxLocalRanks];
};

// Two slots follow it. A rank posts message n + 2 only after it got its peer's n + 1, so n has been read by then.
struct alignas(64) Mailbox {
  std::atomic<uint64_t> posted;
  uint32_t tags[2];
};

size_t ChunkFor(size_t ranks) {
  return std::clamp<size_t>(RoundUp((size_t{16} << 20) / (ranks * ranks), 4096), 16 << 10, 512 << 10);
}

size_t MailboxBytes(size_t ranks) { return sizeof(Mailbox) + 2 * ChunkFor(ranks); }

size_t BytesFor(size_t ranks) {
  Require(ranks >= 1 && ranks <= kMaxLocalRanks, "one machine can run 1 to 256 ranks");
  return sizeof(Header) + ranks * ranks * MailboxBytes(ranks);
}

class SharedLink final : public Link {
 public:
  SharedLink(int key, size_t ownRank, size_t ranks)
      : memory_(key, BytesFor(ranks)), header_(static_cast<Header*>(memory_.Data())) {
    rank = ownRank, size = ranks, chunk = ChunkFor(ranks);
    Require(rank < size, "the rank is out of range");
    Require(memory_.Claim(rank), "another process already has this rank");
    if (rank > 0) os::EndWithParent();
    header_->presence[rank] = kJoined;
  }

  void Exchange(const std::vector<size_t>& members, uint32_t tag, std::vector<Message>& messages) override {
    ThrowIfFailed();
    for (size_t i = 0; i < members.size(); i++) {
      if (members[i] == rank) continue;
      Mailbox& outbox = MailboxOf(rank, members[i]);
      const uint64_t number = outbox.posted.load(std::memory_order_relaxed);
      if (messages[i].bytes > 0) std::memcpy(SlotOf(outbox, number), messages[i].data, messages[i].bytes);
      outbox.tags[number % 2] = tag;
      outbox.posted.store(number + 1, std::memory_order_release);
    }
    for (size_t i = 0; i < members.size(); i++) {
      if (members[i] == rank) continue;
      Mailbox& inbox = MailboxOf(members[i], rank);
      const uint64_t number = MailboxOf(rank, members[i]).posted.load(std::memory_order_relaxed) - 1;
      Await(members[i], inbox, number);
      if (inbox.tags[number % 2] != tag) Fail(Failure::kOutOfStep, members[i]);
      messages[i].data = SlotOf(inbox, number);
    }
  }

  void Leave() override { header_->presence[rank] = kGone; }

  size_t JoinedRanks() const override {
    size_t joined = 0;
    for (size_t peer = 0; peer < size; peer++) joined += header_->presence[peer] != kStarting && IsAlive(peer);
    return joined;
  }

  void Record(const Failure& failure) override {
    if (header_->isFailureClaimed.exchange(1)) return;
    header_->failure = failure;
    header_->isFailureWritten = 1;
  }

  Failure FirstFailure() const override {
    if (!header_->isFailureClaimed) return {};
    for (Patience patience; !header_->isFailureWritten;) {
      if (patience.Pause() > 1) return {};
    }
    return header_->failure;
  }

 private:
  Mailbox& MailboxOf(size_t from, size_t to) const {
    return *reinterpret_cast<Mailbox*>(reinterpret_cast<char*>(header_ + 1) + (from * size + to) * MailboxBytes(size));
  }

  char* SlotOf(Mailbox& mailbox, uint64_t number) const {
    return reinterpret_cast<char*>(&mailbox + 1) + number % 2 * chunk;
  }

  bool IsAlive(size_t peer) const { return peer == rank || memory_.IsClaimedByAnother(peer); }

  // A late rank may itself be waiting for the one that stalls.
  size_t LastAwaited(size_t peer) const {
    for (size_t hops = 0; hops < size; hops++) {
      const size_t next = header_->awaited[peer];
      if (next == 0 || next > size || next - 1 == rank) break;
      peer = next - 1;
    }
    return peer;
  }

  void Await(size_t peer, const Mailbox& inbox, uint64_t number) {
    const auto hasArrived = [&] { return inbox.posted.load(std::memory_order_acquire) > number; };
    header_->awaited[rank] = static_cast<uint32_t>(peer + 1);
    for (Patience patience; !hasArrived();) {
      const double waited = patience.Pause();
      const uint32_t presence = header_->presence[peer];
      const bool isOver = presence == kGone || (presence == kJoined && !IsAlive(peer));
      if (hasArrived()) break;
      ThrowIfFailed();
      if (isOver) Fail(header_->presence[peer] == kGone ? Failure::kLeft : Failure::kDied, peer);
      if (waited > timeoutSeconds) Fail(Failure::kStalled, LastAwaited(peer));
    }
    header_->awaited[rank] = 0;
  }

  os::SharedMemory memory_;
  Header* const header_;
};

}  // namespace

int CreateSharedMemory(size_t ranks) { return os::CreateSharedMemory(BytesFor(ranks)); }

std::unique_ptr<Link> OpenSharedLink(int key, size_t rank, size_t ranks) {
  return std::make_unique<SharedLink>(key, rank, ranks);
}

}  // namespace trencadis
