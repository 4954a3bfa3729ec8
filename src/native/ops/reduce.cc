// Reductions over the middle axis of an [outer, length, inner] tensor.
#include <cmath>

#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

class Reduction {
 public:
  Reduction(Reduce op, const View& x, size_t inner) : op_(op), x_(x), inner_(inner) {}

  // Reduces `rows` rows from element `start` into `inner` results.
  void Over(size_t start, size_t rows, float* result) const {
    RunBuffer buffer, wide;
    Ops().fill(Identity(), result, inner_);
    if (inner_ == 1) {
      ForEachRun(start, start + rows, [&](size_t at, size_t n) {
        const float part = Ops().reduce(op_, x_.Load(at, n, buffer), n);
        Combine(&part, result, 1);
      });
    } else if (inner_ <= kRun / 4 && rows * inner_ > kRun) {
      // Narrow rows are laid side by side to fill the vectors.
      const size_t width = kRun / inner_ * inner_, end = start + rows * inner_;
      Ops().fill(Identity(), wide, width);
      for (size_t at = start; at < end; at += width)
        Combine(x_.Load(at, std::min(width, end - at), buffer), wide, std::min(width, end - at));
      for (size_t at = 0; at < width; at += inner_) Combine(wide + at, result, inner_);
    } else {
      for (size_t row = 0; row < rows; row++, start += inner_) {
        ForEachRun(0, inner_, [&](size_t at, size_t n) { Combine(x_.Load(start + at, n, buffer), result + at, n); });
      }
    }
  }

  void Combine(const float* values, float* result, size_t n) const {
    constexpr Binary kPairwise[] = {Binary::kAdd, Binary::kMultiply, Binary::kMaximum, Binary::kMinimum,
                                    Binary::kLargerMagnitude};
    Ops().binary(kPairwise[static_cast<size_t>(op_)], result, values, result, n);
  }

 private:
  float Identity() const {
    constexpr float kIdentities[] = {0, 1, -INFINITY, INFINITY, 0};
    return kIdentities[static_cast<size_t>(op_)];
  }

  const Reduce op_;
  const View x_;
  const size_t inner_;
};

void ReduceIntegers(Reduce op, const View& x, const View& y, size_t length, size_t inner) {
  Require(op == Reduce::kSum || (length > 0 && (op == Reduce::kMax || op == Reduce::kMin)),
          "this reduction has no int32 form");
  for (size_t i = 0; i < y.Typed(Type::kInt32).count; i++) {
    const int32_t* values = x.Integers() + i / inner * length * inner + i % inner;
    int64_t total = op == Reduce::kSum ? 0 : values[0];
    for (size_t k = 0; k < length; k++) {
      const int64_t value = values[k * inner];
      total = op == Reduce::kSum ? static_cast<int32_t>(total + value)
                                 : (op == Reduce::kMax ? std::max(total, value) : std::min(total, value));
    }
    y.Integers()[i] = static_cast<int32_t>(total);
  }
}

void RunReduce(Call& call) {
  const auto op = static_cast<Reduce>(call.Code(static_cast<size_t>(Reduce::kCount)));
  const View x = call.Buffer(), y = call.Buffer();
  const size_t outer = call.Size(), length = call.Size(), inner = call.Size();
  const float divisor = call.Float();
  x.Sized({outer, length, inner}), y.Sized({outer, inner});
  if (y.count == 0) return;
  if (x.type == Type::kInt32) return ReduceIntegers(op, x, y, length, inner);

  const Reduction reduction(op, x, inner);
  // With few results, the threads share out the reduced axis instead.
  const size_t step = outer < 8 ? ItemsPerTask(length, inner, 32) : std::max<size_t>(length, 1);
  const size_t parts = std::max<size_t>(CeilDiv(length, step), 1);
  ParallelRanges(outer, parts > 1 ? 1 : length * inner, [&](size_t begin, size_t end) {
    Scratch<float> results(parts * inner);
    for (size_t o = begin; o < end; o++) {
      ParallelFor(parts, [&](size_t part) {
        reduction.Over((o * length + part * step) * inner, std::min(step, length - part * step),
                       results + part * inner);
      });
      for (size_t part = 1; part < parts; part++) reduction.Combine(results + part * inner, results, inner);
      for (size_t i = 0; i < inner && divisor != 1; i++) results[i] /= divisor;
      y.Commit(o * inner, inner, results);
    }
  });
}

// The first of the largest, or smallest, values of each row.
void ArgExtreme(Call& call) {
  const View x = call.Buffer(), y = call.Buffer().Typed(Type::kInt32);
  const size_t rows = call.Size(), length = call.Size();
  const bool isLargest = call.Flag();
  x.Sized({rows, length}), y.Sized({rows});
  ParallelRanges(rows, length, [&](size_t begin, size_t end) {
    Scratch<float> buffer(length);
    for (size_t row = begin; row < end; row++) {
      const float* values = x.Load(row * length, length, buffer);
      const float extreme = Ops().reduce(isLargest ? Reduce::kMax : Reduce::kMin, values, length);
      size_t best = std::find(values, values + length, extreme) - values;
      // As in tfjs, a NaN is passed over unless it comes first.
      if (best == length) {
        best = 0;
        for (size_t i = 1; i < length; i++)
          best = (isLargest ? values[i] > values[best] : values[i] < values[best]) ? i : best;
      }
      y.Integers()[row] = static_cast<int32_t>(best);
    }
  });
}

void SumOfSquares(Call& call) {
  const View x = call.Buffer();
  call.Return(ParallelSum(x.count, 1, [&](size_t begin, size_t end) {
    RunBuffer buffer;
    double sum = 0;
    ForEachRun(begin, end, [&](size_t start, size_t n) {
      const float* values = x.Load(start, n, buffer);
      sum += Ops().dot(values, values, n);
    });
    return sum;
  }));
}

const Exports exports = {{"reduce", RunReduce}, {"argExtreme", ArgExtreme}, {"sumOfSquares", SumOfSquares}};

}  // namespace
}  // namespace trencadis
