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

  void Run(size_t count, void (*task)(const void*, size_t), const void* context) {
    while (workers_.size() + 1 < size) workers_.emplace_back([this] { Work(); });
    task_ = task, context_ = context, path_ = activePath;
    unfinished_ = count;
    range_ = uint64_t{count} << 32;
    if (sleepers_ > 0) Wake();
    Drain(true);
    for (unsigned spins = 1; unfinished_ > 0; spins++) Relax(spins);
    if (std::exception_ptr error = error_) {
      error_ = nullptr;
      std::rethrow_exception(error);
    }
  }

 private:
  static bool HasWork(uint64_t range) { return static_cast<uint32_t>(range) < (range >> 32); }

  void Wake() {
    std::lock_guard<std::mutex> lock(mutex_);
    wakeUp_.notify_all();
  }

  // The caller takes tasks from the front and workers from the back, so each tends to keep its part of a tensor.
  void Drain(bool fromFront) {
    for (uint64_t range = range_; HasWork(range);) {
      if (!range_.compare_exchange_weak(range, fromFront ? range + 1 : range - (uint64_t{1} << 32))) continue;
      activePath = path_;
      try {
        task_(context_, fromFront ? static_cast<uint32_t>(range) : (range >> 32) - 1);
      } catch (...) {
        std::lock_guard<std::mutex> lock(mutex_);
        error_ = std::current_exception();
      }
      unfinished_--;
      range = range_;
    }
  }

  void Work() {
    insideLoop = true;
    const auto isWanted = [this] { return stopping_ || HasWork(range_); };
    while (!stopping_) {
      Drain(false);
      const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
      for (unsigned spins = 1; !isWanted(); spins++) {
        Relax(spins);
        if (spins % 64 != 0 || std::chrono::steady_clock::now() < deadline) continue;
        std::unique_lock<std::mutex> lock(mutex_);
        sleepers_++;
        wakeUp_.wait(lock, isWanted);
        sleepers_--;
        break;
      }
    }
  }

  std::vector<std::thread> workers_;
  std::mutex mutex_;
  std::condition_variable wakeUp_;
  std::exception_ptr error_;
  void (*task_)(const void*, size_t) = nullptr;
  const void* context_ = nullptr;
  const Path* path_ = nullptr;
  // The first unclaimed task in the low half, and one past the last in the high half.
  alignas(64) std::atomic<uint64_t> range_{0};
  alignas(64) std::atomic<size_t> unfinished_{0};
  std::atomic<size_t> sleepers_{0};
  std::atomic<bool> stopping_{false};
};

// Never destroyed: its threads may still be spinning while the process exits.
ThreadPool& Shared() {
  static ThreadPool* pool = new ThreadPool;
  return *pool;
}

}  // namespace

void SetThreadCount(size_t count) { Shared().Resize(count); }

size_t AvailableThreads() { return insideLoop ? 1 : Shared().size.load(); }

void RunTasks(size_t count, void (*task)(const void*, size_t), const void* context) {
  std::unique_lock<std::mutex> lock(Shared().owner, std::defer_lock);
  if (count < 2 || count > UINT32_MAX || AvailableThreads() == 1 || !lock.try_lock()) {
    for (size_t index = 0; index < count; index++) task(context, index);
    return;
  }
  struct Inside {
    Inside() { insideLoop = true; }
    ~Inside() { insideLoop = false; }
  } inside;
  Shared().Run(count, task, context);
}

}  // namespace trencadis
