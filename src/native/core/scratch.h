#pragma once

#include <cstddef>

namespace trencadis {

void* PushScratch(size_t count, size_t elementSize);
void PopScratch();

// Uninitialised, aligned working memory. Each thread keeps its blocks, so a kernel takes no page faults.
template <class T>
class Scratch {
 public:
  explicit Scratch(size_t count) : data_(static_cast<T*>(PushScratch(count, sizeof(T)))) {}
  ~Scratch() { PopScratch(); }
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  operator T*() const { return data_; }

 private:
  T* data_;
};

}  // namespace trencadis
