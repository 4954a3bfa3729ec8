#pragma once

#include <chrono>
#include <cstdint>
#include <memory>
#include <string>
#include <vector>

namespace trencadis {

struct Message {
  const char* data = nullptr;
  size_t bytes = 0;
};

// The first thing that went wrong in a run.
struct Failure {
  // In the order of FAILURE_KINDS in src/distributed/communication/rank-addon.ts.
  enum Kind : uint32_t { kNone, kThrew, kDied, kLeft, kStalled, kOutOfStep };
  Kind kind = kNone;
  uint32_t rank = 0, witness = 0;
  char text[4000] = {};
};

// This process's connection to the other ranks. Collectives are built on its one operation.
class Link {
 public:
  virtual ~Link() = default;

  size_t rank = 0, size = 1;
  // The longest message, a multiple of 4 bytes.
  size_t chunk = 0;
  double timeoutSeconds = 1800;
  // Whether a thread other than the one that opened it may use it, one at a time.
  bool servesOtherThreads = true;

  // Sends messages[i] to members[i] and replaces it with what that member sent, which lasts until the next call.
  // This rank's own entry stays. All members must give the same tag.
  virtual void Exchange(const std::vector<size_t>& members, uint32_t tag, std::vector<Message>& messages) = 0;
  // Tells the others that this rank will take part in nothing more.
  virtual void Leave() = 0;
  virtual size_t JoinedRanks() const { return size; }
  // Ends every process of the run, where that is the link's job.
  virtual void Abort() {}

  // Only the first failure is kept.
  virtual void Record(const Failure& failure) = 0;
  virtual Failure FirstFailure() const = 0;

  void Report(Failure::Kind kind, size_t culprit, const std::string& text = "");
  [[noreturn]] void Fail(Failure::Kind kind, size_t culprit);
  void ThrowIfFailed() const;
};

// Paces a wait: it yields while the answer is likely to come at once, and then sleeps for longer and longer.
class Patience {
 public:
  // Returns the seconds waited so far.
  double Pause();

 private:
  const std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
};

constexpr size_t kMaxLocalRanks = 256;

// The key of the memory through which that many ranks can meet.
int CreateSharedMemory(size_t ranks);
std::unique_ptr<Link> OpenSharedLink(int key, size_t rank, size_t ranks);
std::unique_ptr<Link> OpenMpiLink(const std::string& library);

}  // namespace trencadis
