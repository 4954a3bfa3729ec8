#include "ranks/link.h"

#include <algorithm>
#include <stdexcept>
#include <thread>

#include "system/system.h"

namespace trencadis {

void Link::Report(Failure::Kind kind, size_t culprit, const std::string& text) {
  Failure failure{kind, static_cast<uint32_t>(culprit), static_cast<uint32_t>(rank)};
  text.copy(failure.text, sizeof(failure.text) - 1);
  Record(failure);
}

void Link::Fail(Failure::Kind kind, size_t culprit) {
  Report(kind, culprit);
  throw std::runtime_error("a rank has failed");
}

void Link::ThrowIfFailed() const {
  if (FirstFailure().kind != Failure::kNone) throw std::runtime_error("a rank has failed");
}

double Patience::Pause() {
  constexpr double kYieldSeconds = 500e-6, kLongestSleep = 2e-3;
  using Seconds = std::chrono::duration<double>;
  const double waited = Seconds(std::chrono::steady_clock::now() - start_).count();
  // A sleep is a small share of the wait so far, so oversleeping costs a small share too.
  if (waited < kYieldSeconds)
    std::this_thread::yield();
  else
    os::SleepFor(std::min(waited / 64, kLongestSleep));
  return waited;
}

}  // namespace trencadis
