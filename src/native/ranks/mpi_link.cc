// Ranks that mpirun or srun started. Open MPI is loaded at run time, so building needs none of its files.
// It carries the bytes, and the sums are ours: MPI's own reductions promise no order and know no bfloat16.
#include "core/view.h"
#include "ranks/link.h"
#include "system/system.h"

namespace trencadis {
namespace {

// Open MPI's binary interface, the same in versions 3 to 5: handles are addresses.
using MpiHandle = void*;
struct MpiStatus {
  int source, tag, error, cancelled;
  size_t count;
};
constexpr int kAnyTag = -1, kThreadSerialized = 2;
// The standard promises tags up to 32767. The last is a rank's farewell.
constexpr uint32_t kFarewell = 32767;

class Library {
 public:
  explicit Library(const std::string& name) : handle_(os::OpenLibrary(name)) {}

  void* Find(const char* name) const {
    void* symbol = os::FindSymbol(handle_, name);
    if (!symbol) throw std::runtime_error(std::string("the library has no ") + name + ", so it is not Open MPI");
    return symbol;
  }

  template <class... Arguments>
  auto Function(const char* name) const {
    return [name, function = reinterpret_cast<int (*)(Arguments...)>(Find(name))](Arguments... arguments) {
      if (function(arguments...) != 0) throw std::runtime_error(std::string(name) + " failed");
    };
  }

 private:
  void* const handle_;
};

class MpiLink final : public Link {
 public:
  explicit MpiLink(const std::string& name)
      : mpi_(name), world_(mpi_.Find("ompi_mpi_comm_world")), byte_(mpi_.Find("ompi_mpi_byte")) {
    int provided, ownRank, ranks;
    mpi_.Function<int*, char***, int, int*>("MPI_Init_thread")(nullptr, nullptr, kThreadSerialized, &provided);
    servesOtherThreads = provided >= kThreadSerialized;
    mpi_.Function<MpiHandle, int*>("MPI_Comm_rank")(world_, &ownRank);
    mpi_.Function<MpiHandle, int*>("MPI_Comm_size")(world_, &ranks);
    rank = static_cast<size_t>(ownRank), size = static_cast<size_t>(ranks);
    chunk = std::clamp<size_t>(RoundUp((size_t{32} << 20) / size, 4096), 64 << 10, 2 << 20);
    inboxes_.reset(new char[size * chunk]);
  }

  void Exchange(const std::vector<size_t>& members, uint32_t tag, std::vector<Message>& messages) override {
    ThrowIfFailed();
    Require(!hasLeft_, "this rank has left the run");
    Swap(members, tag % kFarewell, messages);
  }

  // A rank that waits for this one gets the farewell in place of its message, and need not wait for the time-out.
  void Leave() override {
    if (hasLeft_ || failure_.kind != Failure::kNone) return;
    hasLeft_ = true;
    std::vector<size_t> everyone(size);
    for (size_t peer = 0; peer < size; peer++) everyone[peer] = peer;
    std::vector<Message> nothing(size);
    Swap(everyone, kFarewell, nothing);
    mpi_.Function<>("MPI_Finalize")();
    isFinalized_ = true;
  }

  void Abort() override {
    if (!isFinalized_) mpi_.Function<MpiHandle, int>("MPI_Abort")(world_, 1);
  }

  void Record(const Failure& failure) override {
    if (failure_.kind == Failure::kNone) failure_ = failure;
  }

  Failure FirstFailure() const override { return failure_; }

 private:
  void Swap(const std::vector<size_t>& members, uint32_t tag, std::vector<Message>& messages) {
    static const auto send = mpi_.Function<const void*, int, MpiHandle, int, int, MpiHandle, MpiHandle*>("MPI_Isend");
    static const auto receive = mpi_.Function<void*, int, MpiHandle, int, int, MpiHandle, MpiHandle*>("MPI_Irecv");
    const size_t count = members.size();
    std::vector<MpiHandle> receipts(count), sendings(count);
    for (size_t i = 0; i < count; i++) {
      if (members[i] == rank) continue;
      const int peer = static_cast<int>(members[i]);
      char* inbox = inboxes_.get() + members[i] * chunk;
      receive(inbox, static_cast<int>(chunk), byte_, peer, kAnyTag, world_, &receipts[i]);
      send(messages[i].data, static_cast<int>(messages[i].bytes), byte_, peer, static_cast<int>(tag), world_,
           &sendings[i]);
      messages[i].data = inbox;
    }
    const bool isPatient = tag == kFarewell;
    for (size_t i = 0; i < count; i++) {
      if (members[i] == rank) continue;
      const auto received = static_cast<uint32_t>(Await(members[i], receipts[i], isPatient).tag);
      if (received == tag) continue;
      if (tag == kFarewell) Fail(Failure::kLeft, rank);
      Fail(received == kFarewell ? Failure::kLeft : Failure::kOutOfStep, members[i]);
    }
    for (size_t i = 0; i < count; i++) {
      if (members[i] != rank) Await(members[i], sendings[i], isPatient);
    }
  }

  // MPI's own waits spin for as long as they last and have no time-out.
  MpiStatus Await(size_t peer, MpiHandle& request, bool isPatient) {
    static const auto test = mpi_.Function<MpiHandle*, int*, MpiStatus*>("MPI_Test");
    // Bytes move only during a test, so several go between two pauses.
    constexpr int kTestsBetweenPauses = 16;
    MpiStatus status = {};
    for (Patience patience;;) {
      for (int tests = 0, isDone = 0; tests < kTestsBetweenPauses; tests++) {
        test(&request, &isDone, &status);
        if (isDone) return status;
      }
      if (patience.Pause() > timeoutSeconds && !isPatient) Fail(Failure::kStalled, peer);
    }
  }

  const Library mpi_;
  const MpiHandle world_, byte_;
  std::unique_ptr<char[]> inboxes_;
  Failure failure_;
  bool hasLeft_ = false, isFinalized_ = false;
};

}  // namespace

std::unique_ptr<Link> OpenMpiLink(const std::string& library) { return std::make_unique<MpiLink>(library); }

}  // namespace trencadis
