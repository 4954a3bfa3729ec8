#include "ranks/averager.h"

#include <numeric>
#include <thread>
#include <utility>

#include "core/paths.h"
#include "core/threads.h"

namespace trencadis {
namespace {

template <class Item>
std::vector<Item> GatherItems(const Group& group, std::vector<Item> own, Group::Sizes counts) {
  std::vector<Item> all(std::accumulate(counts.begin(), counts.end(), size_t{0}));
  for (size_t& count : counts) count *= sizeof(Item);
  const auto bytesOf = [](std::vector<Item>& items) {
    return View{reinterpret_cast<char*>(items.data()), Type::kBool, items.size() * sizeof(Item)};
  };
  group.Gather(bytesOf(own), 0, counts, bytesOf(all));
  return all;
}

// It starts as allGatherValues does in JavaScript, so a rank that is out of step there can say where both are.
std::vector<float> AgreeOnFactors(const Group& group, double weight, const std::vector<char>& plan) {
  const Group::Sizes ones(group.size, 1);
  const auto lengths = GatherItems<uint32_t>(group, {static_cast<uint32_t>(plan.size())}, ones);
  const auto plans = GatherItems(group, plan, {lengths.begin(), lengths.end()});
  for (size_t i = 0; i < group.size; i++) {
    if (lengths[i] != plan.size() || !std::equal(plan.begin(), plan.end(), plans.data() + i * plan.size())) return {};
  }
  const auto weights = GatherItems<double>(group, {weight}, ones);
  const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
  std::vector<float> factors;
  for (const double each : weights) {
    if (!(each > 0)) return {};
    factors.push_back(static_cast<float>(each / total));
  }
  return factors;
}

// Each member sums one part, and then they share the sums.
void AverageInPlace(const Group& group, const View& buffer, const float* factors) {
  Group::Sizes starts, counts;
  for (size_t i = 0; i < group.size; i++) {
    starts.push_back(buffer.count * i / group.size);
    counts.push_back(buffer.count * (i + 1) / group.size - starts[i]);
  }
  group.Reduce(buffer, starts, counts, buffer, starts[group.own], false, factors);
  group.Gather(buffer, starts[group.own], counts, buffer);
}

}  // namespace

void Averager::Begin(const Group& group, double weight, const std::vector<char>& plan) {
  Wait();
  group_ = std::make_unique<Group>(group);
  factors_.clear();
  Enqueue(group.link, [this, weight, plan] { factors_ = AgreeOnFactors(*group_, weight, plan); });
}

std::shared_future<void> Averager::Add(const View& buffer) {
  Require(group_ != nullptr, "no pass has begun");
  Enqueue(group_->link, [this, buffer] {
    if (!factors_.empty()) AverageInPlace(*group_, buffer, factors_.data());
  });
  return last_;
}

void Averager::Wait() {
  if (last_.valid()) std::exchange(last_, {}).wait();
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

bool Averager::HasAveraged() {
  Wait();
  return !factors_.empty();
}

void Averager::Enqueue(const Link& link, std::function<void()> job) {
  std::packaged_task<void()> task([this, job = std::move(job), path = activePath] {
    activePath = path;
    try {
      job();
    } catch (...) {
      failure_ = std::current_exception();
      factors_.clear();
    }
  });
  if (link.servesOtherThreads && !isStarted_) {
    std::thread([this] { Work(); }).detach();
    isStarted_ = true;
  }
  last_ = task.get_future().share();
  if (!link.servesOtherThreads) return task();
  const std::lock_guard<std::mutex> lock(mutex_);
  jobs_.push_back(std::move(task));
  hasJob_.notify_one();
}

void Averager::Work() {
  LeaveThreadPoolToOthers();
  for (;;) {
    std::unique_lock<std::mutex> lock(mutex_);
    hasJob_.wait(lock, [this] { return !jobs_.empty(); });
    std::packaged_task<void()> task = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    task();
  }
}

}  // namespace trencadis
