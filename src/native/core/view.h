#pragma once

#include <algorithm>
#include <cstring>
#include <initializer_list>
#include <stdexcept>

#include "core/paths.h"
#include "core/scratch.h"
#include "core/types.h"

namespace trencadis {

inline void Require(bool holds, const char* otherwise) {
  if (!holds) throw std::invalid_argument(otherwise);
}

inline size_t Product(std::initializer_list<size_t> sizes) {
  size_t product = 1;
  for (size_t size : sizes) Require(!__builtin_mul_overflow(product, size, &product), "the sizes overflow");
  return product;
}

// Elementwise work is done on runs of this many floats, which stay in the first-level cache.
constexpr size_t kRun = 1024;

// A buffer in any storage. Kernels compute on floats: they Load a run, write to a Target, and Commit it.
struct View {
  char* data = nullptr;
  Type type = Type::kFloat32;
  size_t count = 0;

  explicit operator bool() const { return data != nullptr; }
  char* At(size_t index) const { return data + index * SizeOf(type); }
  float* Floats() const { return reinterpret_cast<float*>(data); }
  int32_t* Integers() const { return reinterpret_cast<int32_t*>(data); }

  const View& Sized(std::initializer_list<size_t> shape) const {
    Require(count == Product(shape), "a buffer's size does not match its shape");
    return *this;
  }

  const View& Typed(Type wanted) const {
    Require(type == wanted, "a buffer has the wrong element type");
    return *this;
  }

  const float* Load(size_t start, size_t n, float* scratch) const {
    if (type == Type::kFloat32) return Floats() + start;
    Ops().widen(At(start), type, scratch, n);
    return scratch;
  }

  float* Target(size_t start, float* scratch) const { return type == Type::kFloat32 ? Floats() + start : scratch; }

  void Commit(size_t start, size_t n, const float* values) const {
    if (reinterpret_cast<const char*>(values) != At(start)) Ops().narrow(values, At(start), type, n);
  }
};

// A whole buffer as floats, for small operands such as a bias. Null if the buffer is absent.
class Widened {
 public:
  explicit Widened(const View& view)
      : scratch_(view.type == Type::kFloat32 ? 0 : view.count), values_(view.Load(0, view.count, scratch_)) {}
  operator const float*() const { return values_; }

 private:
  Scratch<float> scratch_;
  const float* values_;
};

}  // namespace trencadis
