// Averages gradients over a group on a thread of its own, so that they travel while the backward pass goes on.
#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <future>
#include <mutex>

#include "ranks/group.h"

namespace trencadis {

class Averager {
 public:
  // Starts a pass. It averages only if every member has a positive weight and the same plan.
  void Begin(const Group& group, double weight, const std::vector<char>& plan);
  // The buffer becomes the members' weighted mean, by the time that the result is ready.
  std::shared_future<void> Add(const View& buffer);
  // Waits until the link is free again. Rethrows a failure, once.
  void Wait();
  // Whether the latest pass averaged.
  bool HasAveraged();

 private:
  void Enqueue(const Link& link, std::function<void()> job);
  void Work();

  std::unique_ptr<Group> group_;
  // Empty if the members did not agree.
  std::vector<float> factors_;
  std::exception_ptr failure_;
  std::shared_future<void> last_;
  std::deque<std::packaged_task<void()>> jobs_;
  std::mutex mutex_;
  std::condition_variable hasJob_;
  bool isStarted_ = false;
};

}  // namespace trencadis
