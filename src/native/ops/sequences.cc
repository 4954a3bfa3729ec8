// Kernels that go along one axis: running sums and products, and the largest values.
#include "ops/vectorize.h"
// The rest must come after it.
#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// The middle axis of an [outer, length, inner] tensor.
struct Scan {
  View x, y;
  size_t outer, length, inner;
  bool isProduct, isExclusive, isReversed;

  explicit Scan(Call& call)
      : x(call.Buffer()),
        y(call.Buffer()),
        outer(call.Size()),
        length(call.Size()),
        inner(call.Size()),
        isProduct(call.Flag()),
        isExclusive(call.Flag()),
        isReversed(call.Flag()) {
    x.Sized({outer, length, inner}), y.Sized({x.count});
  }

  // Goes along `n` neighbouring columns of one matrix, whose rows are `inner` apart.
  template <class T, class Combine>
  void Along(const T* from, T* to, size_t n, T identity, Combine combine) const {
    const ptrdiff_t step = isReversed ? -static_cast<ptrdiff_t>(inner) : static_cast<ptrdiff_t>(inner);
    ptrdiff_t at = isReversed ? (length - 1) * inner : 0;
    const ptrdiff_t lag = isExclusive ? step : 0;
    for (size_t i = 0; i < n; i++) to[at + i] = isExclusive ? identity : from[at + i];
    if (n == 1) {
      T total = to[at];
      for (size_t row = 1; row < length; row++) at += step, to[at] = total = combine(total, from[at - lag]);
      return;
    }
    for (size_t row = 1; row < length; row++) {
      at += step;
      for (size_t i = 0; i < n; i++) to[at + i] = combine(to[at - step + i], from[at - lag + i]);
    }
  }

  template <class T>
  void Run() const {
    const size_t bands = CeilDiv(inner, kRun);
    ParallelRanges(outer * bands, length * std::min(inner, kRun), [&](size_t begin, size_t end) {
      for (size_t task = begin; task < end; task++) {
        const size_t column = task % bands * kRun, start = task / bands * length * inner + column;
        const T* from = reinterpret_cast<const T*>(x.data) + start;
        T* to = reinterpret_cast<T*>(y.data) + start;
        const size_t n = std::min(kRun, inner - column);
        if (isProduct)
          Along(from, to, n, T{1}, [](T a, T b) { return a * b; });
        else
          Along(from, to, n, T{0}, [](T a, T b) { return a + b; });
      }
    });
  }
};

void Accumulate(Call& call) {
  const Scan scan(call);
  const bool isInteger = scan.x.type == Type::kInt32;
  scan.y.Typed(scan.x.Typed(isInteger ? Type::kInt32 : Type::kFloat32).type);
  if (scan.x.count == 0) return;
  // Unsigned, so that a sum wraps around as it does in an Int32Array.
  isInteger ? scan.Run<uint32_t>() : scan.Run<float>();
}

// Bits that order as the values do, with NaN above infinity and both zeros equal.
uint32_t OrderOf(float value) {
  if (value != value) return UINT32_MAX;
  uint32_t bits;
  value += 0.0f;
  std::memcpy(&bits, &value, sizeof bits);
  return bits >> 31 ? ~bits : bits | 0x80000000u;
}

uint32_t OrderOf(int32_t value) { return static_cast<uint32_t>(value) ^ 0x80000000u; }

// Puts the positions of a row's k largest values into the low halves of the first k keys. Of equals, the first wins.
template <class T>
void RankRow(const T* values, size_t length, size_t k, uint64_t* keys) {
  const auto keyOf = [=](size_t i) { return uint64_t{~OrderOf(values[i])} << 32 | i; };
  if (16 * k >= length) {
    for (size_t i = 0; i < length; i++) keys[i] = keyOf(i);
    std::nth_element(keys, keys + k - 1, keys + length);
    return std::sort(keys, keys + k);
  }
  for (size_t i = 0; i < k; i++) keys[i] = keyOf(i);
  std::make_heap(keys, keys + k);
  T least = values[static_cast<uint32_t>(keys[0])];
  for (size_t i = k; i < length; i++) {
    if (values[i] <= least || keyOf(i) > keys[0]) continue;
    std::pop_heap(keys, keys + k);
    keys[k - 1] = keyOf(i);
    std::push_heap(keys, keys + k);
    least = values[static_cast<uint32_t>(keys[0])];
  }
  std::sort_heap(keys, keys + k);
}

void TopK(Call& call) {
  const View x = call.Buffer(), values = call.Buffer().Typed(x.type), indices = call.Buffer().Typed(Type::kInt32);
  const size_t rows = call.Size(), length = call.Size(), k = call.Size();
  x.Sized({rows, length}), values.Sized({rows, k}), indices.Sized({rows, k});
  Require(k <= length && length <= INT32_MAX, "k must be at most the length of a row");
  if (values.count == 0) return;
  ParallelRanges(rows, length, [&](size_t begin, size_t end) {
    Scratch<float> buffer(length);
    Scratch<uint64_t> keys(length);
    for (size_t row = begin; row < end; row++) {
      if (x.type == Type::kInt32)
        RankRow(x.Integers() + row * length, length, k, keys);
      else
        RankRow(x.Load(row * length, length, buffer), length, k, keys);
      for (size_t i = 0; i < k; i++) {
        const auto index = static_cast<uint32_t>(keys[i]);
        std::memmove(values.At(row * k + i), x.At(row * length + index), SizeOf(x.type));
        indices.Integers()[row * k + i] = static_cast<int32_t>(index);
      }
    }
  });
}

const Exports exports = {{"accumulate", Accumulate}, {"topK", TopK}};

}  // namespace
}  // namespace trencadis
