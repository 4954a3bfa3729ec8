// Ranks on one machine: a mailbox in shared memory for each ordered pair of them.
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include <atomic>
#include <csignal>

#ifdef __linux__
#include <sys/prctl.h>
#endif

#include "core/view.h"
#include "ranks/link.h"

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

// Each rank locks one byte for as long as it lives. The system lets go of it however the process ends.
struct flock LockOf(size_t rank) {
  struct flock lock = {};
  lock.l_type = F_WRLCK;
  lock.l_whence = SEEK_SET;
  lock.l_start = static_cast<off_t>(rank);
  lock.l_len = 1;
  return lock;
}

class SharedLink final : public Link {
 public:
  SharedLink(int descriptor, size_t ownRank, size_t ranks) : descriptor_(descriptor), bytes_(BytesFor(ranks)) {
    rank = ownRank, size = ranks, chunk = ChunkFor(ranks);
    struct stat status;
    Require(rank < size, "the rank is out of range");
    Require(fstat(descriptor, &status) == 0 && static_cast<size_t>(status.st_size) == bytes_,
            "the descriptor is not this run's shared memory");
    struct flock lock = LockOf(rank);
    Require(fcntl(descriptor, F_SETLK, &lock) == 0, "another process already has this rank");
    void* memory = mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
    Require(memory != MAP_FAILED, "the shared memory cannot be mapped");
    header_ = static_cast<Header*>(memory);
#ifdef __linux__
    if (rank > 0) prctl(PR_SET_PDEATHSIG, SIGKILL);
#endif
    header_->presence[rank] = kJoined;
  }

  ~SharedLink() override { munmap(header_, bytes_); }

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

  bool IsAlive(size_t peer) const {
    struct flock lock = LockOf(peer);
    return peer == rank || fcntl(descriptor_, F_GETLK, &lock) != 0 || lock.l_type != F_UNLCK;
  }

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

  const int descriptor_;
  const size_t bytes_;
  Header* header_ = nullptr;
};

int OpenNamelessMemory() {
#ifdef __linux__
  return memfd_create("trencadis-ranks", MFD_CLOEXEC);
#else
  // Locks do not work on shm_open's objects everywhere, and they do on files.
  char path[] = "/tmp/trencadis-ranks-XXXXXX";
  const int descriptor = mkstemp(path);
  if (descriptor >= 0) unlink(path);
  return descriptor;
#endif
}

}  // namespace

int CreateSharedMemory(size_t ranks) {
  const size_t bytes = BytesFor(ranks);
  const int descriptor = OpenNamelessMemory();
  Require(descriptor >= 0, "shared memory cannot be made");
  if (ftruncate(descriptor, static_cast<off_t>(bytes)) == 0) return descriptor;
  close(descriptor);
  throw std::bad_alloc();
}

std::unique_ptr<Link> OpenSharedLink(int descriptor, size_t rank, size_t ranks) {
  return std::make_unique<SharedLink>(descriptor, rank, ranks);
}

}  // namespace trencadis
