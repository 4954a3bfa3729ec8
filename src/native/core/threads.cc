#include "core/threads.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

#include "core/paths.h"

namespace trencadis {
namespace {

// Long enough to bridge the JavaScript between two kernels, short enough to leave an idle process idle.
constexpr std::chrono::microseconds kSpinTime{400};

thread_local bool insideLoop = false;

void Relax(unsigned spins) {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#endif
  if (spins % 256 == 0) std::this_thread::yield();
}

// The tasks that a thread starts with: the first unclaimed one in the low half, and one past the last in the high half.
struct alignas(64) Share {
  std::atomic<uint64_t> range{0};

  bool Take(bool fromFront, size_t& task) {
    for (uint64_t now = range; static_cast<uint32_t>(now) < (now >> 32);) {
      if (!range.compare_exchange_weak(now, fromFront ? now + 1 : now - (uint64_t{1} << 32))) continue;
      task = fromFront ? static_cast<uint32_t>(now) : (now >> 32) - 1;
      return true;
    }
    return false;
  }
};

class ThreadPool {
 public:
  std::atomic<size_t> size{1};
  // Held for a whole loop. A second JavaScript thread that finds it taken works alone instead of waiting.
  std::mutex owner;

  void Resize(size_t count) {
    std::lock_guard<std::mutex> lock(owner);
    if (count == size) return;
    stopping_ = true;
    Wake();
    for (std::thread& worker : workers_) worker.join();
    workers_.clear();
    stopping_ = false;
    size = count;
  }

  void Run(size_t count, Walk walk, const void* context) {
    const size_t threads = size;
    while (workers_.size() + 1 < threads) workers_.emplace_back([this, own = workers_.size() + 1] { Work(own); });
    for (uint64_t i = 0; i < threads; i++)
      shares_[i].range.store(CeilDiv(count * (i + 1), threads) << 32 | CeilDiv(count * i, threads),
                             std::memory_order_relaxed);
    loop_.walk = walk, loop_.context = context, loop_.path = activePath;
    loop_.state += kNextLoop + kOpen;
    if (sleepers_ > 0) Wake();
    TakePart(0);
    // No task is left, so a worker that has not come yet is not waited for.
    loop_.state -= kOpen;
    for (unsigned spins = 1; loop_.state % kOpen > 0; spins++) Relax(spins);
    if (std::exception_ptr error = error_) {
      error_ = nullptr;
      std::rethrow_exception(error);
    }
  }

  // A thread goes through its own share in order, and then helps the others from their ends.
  bool Take(size_t own, size_t& emptied, size_t& task) {
    for (const size_t threads = size; emptied < threads; emptied++) {
      if (shares_[(own + emptied) % threads].Take(emptied == 0, task)) return true;
    }
    return false;
  }

 private:
  static constexpr uint64_t kOpen = 2 * kMaxThreads, kNextLoop = 2 * kOpen;

  void Wake() {
    std::lock_guard<std::mutex> lock(mutex_);
    wakeUp_.notify_all();
  }

  void TakePart(size_t own) {
    activePath = loop_.path;
    try {
      Tasks tasks = Tasks::Pooled(own);
      loop_.walk(loop_.context, tasks);
    } catch (...) {
      std::lock_guard<std::mutex> lock(mutex_);
      error_ = std::current_exception();
    }
  }

  void Work(size_t own) {
    insideLoop = true;
    uint64_t done = 0;
    const auto isNew = [&](uint64_t state) { return (state & kOpen) != 0 && state / kNextLoop != done; };
    const auto isWanted = [&] { return stopping_ || isNew(loop_.state); };
    while (!stopping_) {
      for (uint64_t state = loop_.state; isNew(state);) {
        if (!loop_.state.compare_exchange_weak(state, state + 1)) continue;
        done = state / kNextLoop;
        TakePart(own);
        loop_.state--;
      }
      const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
      for (unsigned spins = 1; !isWanted(); spins++) {
        Relax(spins);
        if (spins % 64 != 0 || std::chrono::steady_clock::now() < deadline) continue;
        std::unique_lock<std::mutex> lock(mutex_);
        // Counts as woken even if that loop is over by then, since the next one is not far.
        const uint64_t last = loop_.state / kNextLoop;
        sleepers_++;
        wakeUp_.wait(lock, [&] { return isWanted() || loop_.state / kNextLoop != last; });
        sleepers_--;
        break;
      }
    }
  }

  std::vector<std::thread> workers_;
  std::mutex mutex_;
  std::condition_variable wakeUp_;
  std::exception_ptr error_;
  std::atomic<size_t> sleepers_{0};
  alignas(64) std::atomic<bool> stopping_{false};
  struct alignas(64) {
    // The loop's number, whether workers may still join it, and how many are in it.
    std::atomic<uint64_t> state{0};
    Walk walk = nullptr;
    const void* context = nullptr;
    const Path* path = nullptr;
  } loop_;
  Share shares_[kMaxThreads];
};

// Never destroyed: its threads may still be spinning while the process exits.
ThreadPool& Shared() {
  static ThreadPool* pool = new ThreadPool;
  return *pool;
}

}  // namespace

void SetThreadCount(size_t count) { Shared().Resize(count); }

size_t AvailableThreads() { return insideLoop ? 1 : Shared().size.load(); }

void LeaveThreadPoolToOthers() { insideLoop = true; }

bool Tasks::Next(size_t& task) {
  if (isPooled_) return Shared().Take(extent_, done_, task);
  return (task = done_++) < extent_;
}

void RunTasks(size_t count, Walk walk, const void* context) {
  std::unique_lock<std::mutex> lock(Shared().owner, std::defer_lock);
  if (count < 2 || count > UINT32_MAX || AvailableThreads() == 1 || !lock.try_lock()) {
    Tasks tasks = Tasks::Alone(count);
    return walk(context, tasks);
  }
  struct Inside {
    Inside() { insideLoop = true; }
    ~Inside() { insideLoop = false; }
  } inside;
  Shared().Run(count, walk, context);
}

}  // namespace trencadis
