// Elementwise kernels with broadcasting.
#include <cmath>

#include "ops/runs.h"
#include "ops/strided.h"

namespace trencadis {
namespace {

// An input read in the order of the result. Along the last axis it is either contiguous or one repeated value.
class Broadcast {
 public:
  Broadcast(Call& call, const Shape& shape) : shape_(shape), tensor_(call, shape, false) {
    Require(tensor_.strides.back() == 0 || tensor_.strides.back() == 1, "the last stride must be 0 or 1");
    size_t dense = 1;
    for (size_t axis = shape.sizes.size(); axis-- > 0; dense *= shape.sizes[axis]) {
      isDense_ = isDense_ && tensor_.strides[axis] == static_cast<ptrdiff_t>(dense);
    }
  }

  Type type() const { return tensor_.view.type; }

  // Null unless it is bfloat16 and as large as the result.
  const View* DenseBfloat16() const { return isDense_ && type() == Type::kBfloat16 ? &tensor_.view : nullptr; }

  const float* Load(size_t start, size_t n, float* scratch) const {
    const View& view = tensor_.view;
    if (isDense_) return view.Load(start, n, scratch);
    const VectorOps& ops = Ops();
    ForEachPiece(start, n, [&](size_t offset, size_t done, size_t count, bool repeats) {
      ops.widen(view.At(offset), view.type, scratch + done, repeats ? 1 : count);
      if (repeats) ops.fill(scratch[done], scratch + done, count);
    });
    return scratch;
  }

  void LoadIntegers(size_t start, size_t n, int32_t* to) const {
    const int32_t* from = tensor_.view.Typed(Type::kInt32).Integers();
    ForEachPiece(start, n, [&](size_t offset, size_t done, size_t count, bool repeats) {
      for (size_t i = 0; i < count; i++) to[done + i] = from[offset + (repeats ? 0 : i)];
    });
  }

 private:
  template <class Body>
  void ForEachPiece(size_t start, size_t n, const Body& body) const {
    const size_t width = shape_.sizes.back();
    const bool repeats = tensor_.strides.back() == 0;
    RowCursor cursor(shape_, tensor_, shape_.sizes.size() - 1, start / width);
    for (size_t done = 0, column = start % width; done < n; column = 0, cursor.Advance()) {
      const size_t count = std::min(n - done, width - column);
      body(cursor.offset + (repeats ? 0 : column), done, count, repeats);
      done += count;
    }
  }

  const Shape& shape_;
  const Strided tensor_;
  bool isDense_ = true;
};

// Runs compute(start, n, out) and stores what it writes.
template <class Compute>
void Produce(const View& y, const Compute& compute) {
  ParallelRuns(y.count, [&](size_t start, size_t n) {
    RunBuffer buffer;
    float* out = y.Target(start, buffer);
    compute(start, n, out);
    y.Commit(start, n, out);
  });
}

void Convert(Call& call) {
  const View x = call.Buffer(), y = call.Buffer().Sized({x.count});
  ParallelRuns(x.count, [&](size_t start, size_t n) {
    RunBuffer buffer;
    if (x.type == y.type) return (void)std::memmove(y.At(start), x.At(start), n * SizeOf(x.type));
    y.Commit(start, n, x.Load(start, n, y.Target(start, buffer)));
  });
}

int32_t Wrapped(double value) {
  return std::fabs(value) < 0x1p63 ? static_cast<int32_t>(static_cast<int64_t>(value)) : 0;
}

void Fill(Call& call) {
  const View y = call.Buffer();
  const double value = call.Number();
  if (y.type == Type::kInt32) return (void)std::fill_n(y.Integers(), y.count, Wrapped(value));
  Produce(y, [&](size_t, size_t n, float* out) { Ops().fill(static_cast<float>(value), out, n); });
}

void RunUnary(Call& call) {
  const auto op = static_cast<Unary>(call.Code(static_cast<size_t>(Unary::kCount)));
  const View x = call.Buffer(), y = call.Buffer().Sized({x.count});
  const float first = call.Float(), second = call.Float();
  Produce(y,
          [&](size_t start, size_t n, float* out) { Ops().unary(op, x.Load(start, n, out), out, n, first, second); });
}

// Floats hold integers only up to 2^24, so int32 goes through doubles, as it does in JavaScript.
double OnIntegers(Binary op, double a, double b) {
  switch (op) {
    case Binary::kAdd:
      return a + b;
    case Binary::kSub:
      return a - b;
    case Binary::kMultiply:
      return a * b;
    case Binary::kMaximum:
      return std::max(a, b);
    case Binary::kMinimum:
      return std::min(a, b);
    case Binary::kFloorDiv:
      return std::floor(a / b);
    case Binary::kMod:
      return FlooredRemainder(a, b);
    case Binary::kEqual:
      return a == b;
    case Binary::kNotEqual:
      return a != b;
    case Binary::kLess:
      return a < b;
    case Binary::kLessEqual:
      return a <= b;
    case Binary::kGreater:
      return a > b;
    case Binary::kGreaterEqual:
      return a >= b;
    default:
      throw std::invalid_argument("this operation has no int32 form");
  }
}

void RunIntegerBinary(Binary op, const Broadcast& a, const Broadcast& b, const View& y) {
  if (y.type != Type::kBool) y.Typed(Type::kInt32);
  ParallelRuns(y.count, [&](size_t start, size_t n) {
    int32_t left[kRun], right[kRun];
    a.LoadIntegers(start, n, left);
    b.LoadIntegers(start, n, right);
    for (size_t i = 0; i < n; i++) {
      const int32_t value = Wrapped(OnIntegers(op, left[i], right[i]));
      if (y.type == Type::kBool)
        y.data[start + i] = value != 0;
      else
        y.Integers()[start + i] = value;
    }
  });
}

void RunBinary(Call& call) {
  const auto op = static_cast<Binary>(call.Code(static_cast<size_t>(Binary::kCount)));
  const View y = call.Buffer();
  const Shape shape(call);
  const Broadcast a(call, shape), b(call, shape);
  y.Sized({shape.count});
  if (a.type() == Type::kInt32) return RunIntegerBinary(op, a, b, y);
  const View *first = a.DenseBfloat16(), *second = b.DenseBfloat16();
  if (first && second && y.type == Type::kBfloat16 && Ops().binaryBfloat16(op, nullptr, nullptr, nullptr, 0)) {
    return ParallelRuns(y.count, [&](size_t start, size_t n) {
      Ops().binaryBfloat16(op, first->At(start), second->At(start), y.At(start), n);
    });
  }
  Produce(y, [&](size_t start, size_t n, float* out) {
    RunBuffer left, right;
    Ops().binary(op, a.Load(start, n, left), b.Load(start, n, right), out, n);
  });
}

void Select(Call& call) {
  const View y = call.Buffer();
  const Shape shape(call);
  const Broadcast condition(call, shape), a(call, shape), b(call, shape);
  Produce(y.Sized({shape.count}), [&](size_t start, size_t n, float* out) {
    RunBuffer first, second, third;
    Ops().select(condition.Load(start, n, first), a.Load(start, n, second), b.Load(start, n, third), out, n);
  });
}

// (x - mean) * factor + offset
void ScaleShift(Call& call) {
  const View y = call.Buffer();
  const Shape shape(call);
  const Broadcast x(call, shape), mean(call, shape), factor(call, shape), offset(call, shape);
  Produce(y.Sized({shape.count}), [&](size_t start, size_t n, float* out) {
    RunBuffer first, second;
    Ops().binary(Binary::kSub, x.Load(start, n, first), mean.Load(start, n, second), out, n);
    Ops().multiplyAdd(out, factor.Load(start, n, first), offset.Load(start, n, second), out, n);
  });
}

const Exports exports = {{"convert", Convert},  {"fill", Fill},     {"unary", RunUnary},
                         {"binary", RunBinary}, {"select", Select}, {"scaleShift", ScaleShift}};

}  // namespace
}  // namespace trencadis
