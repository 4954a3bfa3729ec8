// A recurrent layer over whole sequences, on [steps, batch, ...]. The input's part of the gates comes ready made. Each
// thread takes some sequences through all their steps, so threads never wait for each other.
#include "core/prefetch.h"
#include "core/threads.h"
#include "isa/layer_table.h"
#include "ops/products.h"

namespace trencadis {
namespace {

// In the order of CELLS in src/backend/fused/recurrent.ts.
enum class Kind { kSimple, kGru, kLstm, kCount };

struct Recurrence {
  Kind kind;
  size_t steps, batch, units, width;
  Cell cell;
  Type precision;
  // [units, width]; [steps, batch], with 0 where a step is skipped; and dropout's factors for the state, [batch,
  // units].
  View kernel, mask, factors;
  // What the backward pass needs of each step: the gates; the state as the cell saw it; and an LSTM's cell state from
  // before the step, or a GRU's state after its reset gate. All float32, and absent if there is no backward pass.
  View gates, states, others;

  explicit Recurrence(Call& call) : kind(static_cast<Kind>(call.Code(static_cast<size_t>(Kind::kCount)))) {
    const std::vector<size_t> sizes = call.Sizes(3);
    steps = sizes[0], batch = sizes[1], units = sizes[2];
    Require(steps > 0 && batch > 0 && units > 0, "a size is zero");
    width = Product({units, kind == Kind::kLstm ? 4u : (kind == Kind::kGru ? 3u : 1u)});
    const auto activation = [&] { return static_cast<Activation>(call.Code(static_cast<size_t>(Activation::kCount))); };
    cell = {units, activation(), activation()};
    precision = ReadPrecision(call);
    kernel = call.Buffer().Sized({units, width});
    mask = ReadVector(call, Product({steps, batch}));
    if (mask) mask.Typed(Type::kBool);
    factors = ReadVector(call, Product({batch, units}));
    gates = call.OptionalBuffer(), states = call.OptionalBuffer(), others = call.OptionalBuffer();
    if (!gates) return;
    gates.Sized({steps, batch, width}).Typed(Type::kFloat32), states.Sized({steps, batch, units}).Typed(Type::kFloat32);
    if (kind != Kind::kSimple) others.Sized({steps, batch, units}).Typed(Type::kFloat32);
  }

  bool IsLstm() const { return kind == Kind::kLstm; }
  bool Skips(size_t position) const { return mask && mask.data[position] == 0; }
  // A GRU's candidate has a product of its own.
  size_t FirstWidth() const { return kind == Kind::kGru ? 2 * units : width; }
  // An LSTM's cell state follows the hidden one, at the start and at the end.
  View ReadInitial(Call& call) const { return call.Buffer().Sized({IsLstm() ? 2u : 1u, batch, units}); }
  View ReadOutputs(Call& call) const { return call.Buffer().Sized({steps + IsLstm(), batch, units}); }

  const Multiplier& ChooseMultiplier() const {
    return precision == Type::kBfloat16 && activePath->bfloat16 ? *activePath->bfloat16 : *activePath->float32;
  }

  // Runs body(first sequence, count). No sum crosses sequences, so the split may follow the thread count.
  template <class Body>
  void ForEachGroup(const Body& body) const {
    constexpr size_t kMostRows = 48;
    const size_t size = CeilDiv(batch, RoundUp(CeilDiv(batch, kMostRows), AvailableThreads()));
    ParallelFor(CeilDiv(batch, size), [&](size_t i) { body(i * size, std::min(size, batch - i * size)); });
  }
};

// Some columns of the recurrent kernel, packed once for all steps. The backward pass takes them transposed.
class Weights {
 public:
  Weights(const Recurrence& r, Span columns, bool isTransposed)
      : multiplier(r.ChooseMultiplier()),
        precision(r.precision),
        depth(isTransposed ? columns.count : r.units),
        count(isTransposed ? r.units : columns.count),
        words_(RightCapacity(multiplier, count, depth)) {
    const Matrix matrix = {r.kernel, columns.start, r.width, isTransposed ? Along::kSum : Along::kResult, precision};
    if (columns.count > 0) block = PackRight(multiplier, matrix, {0, count}, {0, depth}, words_);
  }

  const Multiplier& multiplier;
  const Type precision;
  const size_t depth, count;
  RightBlock block{};

 private:
  Scratch<Word> words_;
};

// One thread's products with some weights.
class StepProduct {
 public:
  StepProduct(const Weights& weights, size_t rows)
      : w_(weights),
        rows_(rows),
        stride_(RoundUp(weights.count, 32) + 16),
        left_(LeftCapacity(weights.multiplier, rows, weights.depth)),
        sums_(RoundUp(rows, weights.multiplier.rowAlign) * stride_) {}

  void Multiply(float* x, size_t stride) const {
    const View view = {reinterpret_cast<char*>(x), Type::kFloat32, rows_ * stride};
    const Matrix matrix = {view, 0, stride, Along::kSum, w_.precision};
    const LeftBlock left = PackLeft(w_.multiplier, matrix, {0, rows_}, {0, w_.depth}, left_);
    w_.multiplier.multiply({left, w_.block, rows_, w_.count, WordsFor(w_.multiplier, w_.depth), sums_, stride_, false});
  }

  float* Row(size_t row) const { return sums_ + row * stride_; }

 private:
  const Weights& w_;
  const size_t rows_, stride_;
  Scratch<Word> left_;
  Scratch<float> sums_;
};

void Forward(Call& call) {
  const Recurrence r(call);
  const View x = call.Buffer().Sized({r.steps, r.batch, r.width}), initial = r.ReadInitial(call),
             y = r.ReadOutputs(call);
  const size_t n = r.units, width = r.width;
  const Weights main(r, {0, r.FirstWidth()}, false), candidate(r, {r.FirstWidth(), width - r.FirstWidth()}, false);
  const Widened factors(r.factors);
  const LayerOps& cells = Layers();
  r.ForEachGroup([&](size_t first, size_t rows) {
    const VectorOps& ops = Ops();
    const size_t size = rows * n;
    const StepProduct product(main, rows), candidateProduct(candidate, rows);
    Scratch<float> h(size), c(size), inputs(rows * width), ownGates(rows * width), ownStates(size), ownOthers(size);
    ops.widen(initial.At(first * n), initial.type, h, size);
    if (r.IsLstm()) ops.widen(initial.At((r.batch + first) * n), initial.type, c, size);
    for (size_t step = 0; step < r.steps; step++) {
      const size_t at = step * r.batch + first;
      const float* in = x.Load(at * width, rows * width, inputs);
      float* gates = r.gates ? r.gates.Floats() + at * width : ownGates;
      float* states = r.gates ? r.states.Floats() + at * n : ownStates;
      float* others = r.gates && r.kind != Kind::kSimple ? r.others.Floats() + at * n : ownOthers;
      ops.affine(h, 1, r.factors ? factors + first * n : nullptr, nullptr, states, size);
      product.Multiply(states, n);
      if (r.IsLstm()) std::copy_n(+c, size, others);
      if (r.kind == Kind::kGru) {
        for (size_t i = 0; i < rows; i++) {
          cells.activateSum(r.cell.gateActivation, in + i * width, product.Row(i), gates + i * width, 2 * n);
          ops.binary(Binary::kMultiply, gates + i * width + n, states + i * n, others + i * n, n);
        }
        candidateProduct.Multiply(others, n);
      }
      const size_t next = (at + r.batch) * width;
      Prefetcher nextInputs(x, next, rows * width, rows), nextGates(r.gates, next, rows * width, rows);
      for (size_t i = 0; i < rows; i++) {
        nextInputs.Advance(), nextGates.Advance();
        if (r.Skips(at + i)) continue;
        if (r.IsLstm()) {
          cells.lstm(r.cell, in + i * width, product.Row(i), gates + i * width, c + i * n, h + i * n);
        } else if (r.kind == Kind::kGru) {
          cells.gru(r.cell, in + i * width, candidateProduct.Row(i), states + i * n, gates + i * width, h + i * n);
        } else {
          cells.activateSum(r.cell.activation, in + i * n, product.Row(i), gates + i * n, n);
          std::copy_n(gates + i * n, n, h + i * n);
        }
      }
      y.Commit(at * n, size, h);
    }
    if (r.IsLstm()) y.Commit((r.steps * r.batch + first) * n, size, c);
  });
}

// Gives the gradients of the gates' sums and of the initial state. That of the kernel is a product of the former.
void Backward(Call& call) {
  const Recurrence r(call);
  Require(static_cast<bool>(r.gates), "the forward pass kept nothing");
  const View dy = r.ReadOutputs(call), dx = call.Buffer().Sized({r.steps, r.batch, r.width});
  const View dInitial = r.ReadInitial(call);
  const size_t n = r.units, width = r.width;
  const bool isGru = r.kind == Kind::kGru;
  const Weights main(r, {0, r.FirstWidth()}, true), candidate(r, {r.FirstWidth(), width - r.FirstWidth()}, true);
  const Widened factors(r.factors);
  const LayerOps& cells = Layers();
  r.ForEachGroup([&](size_t first, size_t rows) {
    const VectorOps& ops = Ops();
    const size_t size = rows * n;
    const StepProduct product(main, rows), candidateProduct(candidate, rows);
    Scratch<float> dh(size), dc(size), incoming(size), buffer(rows * width);
    ops.fill(0, dh, size);
    if (r.IsLstm()) ops.widen(dy.At((r.steps * r.batch + first) * n), dy.type, dc, size);
    for (size_t step = r.steps; step-- > 0;) {
      const size_t at = step * r.batch + first;
      const float *gates = r.gates.Floats() + at * width, *states = r.states.Floats() + at * n;
      float* dGates = dx.Target(at * width, buffer);
      ops.binary(Binary::kAdd, dh, dy.Load(at * n, size, incoming), dh, size);
      const size_t next = step > 0 ? at - r.batch : at;
      Prefetcher nextGates(r.gates, next * width, rows * width, rows), nextOthers(r.others, next * n, size, rows);
      Prefetcher nextResults(dx, next * width, rows * width, rows);
      for (size_t i = 0; i < rows; i++) {
        nextGates.Advance(), nextOthers.Advance(), nextResults.Advance();
        float* dRow = dGates + i * width;
        if (r.Skips(at + i)) {
          ops.fill(0, dRow, width);
        } else if (r.IsLstm()) {
          cells.lstmGradient(r.cell, gates + i * width, r.others.Floats() + (at + i) * n, dh + i * n, dc + i * n, dRow);
        } else if (isGru) {
          cells.gruGradient(r.cell, gates + i * width, states + i * n, dh + i * n, dRow);
        } else {
          cells.activationGradient(r.cell.activation, gates + i * n, dh + i * n, dRow, n);
        }
      }
      if (isGru) candidateProduct.Multiply(dGates + 2 * n, width);
      for (size_t i = 0; isGru && i < rows; i++) {
        if (r.Skips(at + i)) continue;
        cells.gruResetGradient(r.cell, gates + i * width, states + i * n, candidateProduct.Row(i), dh + i * n,
                               dGates + i * width);
      }
      product.Multiply(dGates, width);
      for (size_t i = 0; i < rows; i++) {
        if (r.Skips(at + i)) continue;
        if (isGru) ops.binary(Binary::kAdd, product.Row(i), dh + i * n, product.Row(i), n);
        ops.affine(product.Row(i), 1, r.factors ? factors + (first + i) * n : nullptr, nullptr, dh + i * n, n);
      }
      dx.Commit(at * width, rows * width, dGates);
    }
    dInitial.Commit(first * n, size, dh);
    if (r.IsLstm()) dInitial.Commit((r.batch + first) * n, size, dc);
  });
}

const Exports exports = {{"recur", Forward}, {"recurGradient", Backward}};

}  // namespace
}  // namespace trencadis
