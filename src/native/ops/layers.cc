// Fused layers that work row by row: normalization, rotary embedding, SwiGLU's gradient and the softmax family.
#include "ops/products.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

size_t RowsOf(const View& x, size_t width) {
  Require(width > 0 && x.count % width == 0, "a buffer is not a whole number of rows");
  return x.count / width;
}

// Runs compute(row, values of x, out) for each row, and stores what it writes in y.
template <class Compute>
void MapRows(const View& x, const View& y, size_t width, const Compute& compute) {
  ParallelRanges(RowsOf(x.Sized({y.count}), width), width, [&](size_t begin, size_t end) {
    Scratch<float> in(width), buffer(width);
    for (size_t row = begin; row < end; row++) {
      float* out = y.Target(row * width, buffer);
      compute(row, x.Load(row * width, width, in), out);
      y.Commit(row * width, width, out);
    }
  });
}

struct NormArguments {
  View x, weightView;
  Widened weight;
  bool isCentered;
  Norm norm;

  explicit NormArguments(Call& call)
      : x(call.Buffer()),
        weightView(call.Buffer()),
        weight(weightView),
        isCentered(call.Flag()),
        norm{weight, weightView.count, call.Float(), isCentered} {}
};

void Normalize(Call& call) {
  const NormArguments a(call);
  const Widened bias(ReadVector(call, a.norm.width));
  MapRows(a.x, call.Buffer(), a.norm.width,
          [&](size_t, const float* in, float* out) { Ops().normalize(a.norm, in, bias, out); });
}

void NormalizeGradient(Call& call) {
  const NormArguments a(call);
  const size_t width = a.norm.width;
  const View dy = call.Buffer().Sized({a.x.count}), dx = call.Buffer().Sized({a.x.count}),
             dWeight = call.Buffer().Sized({width});
  ParallelSumInto(dWeight, RowsOf(a.x, width), width, [&](size_t begin, size_t end, float* sums) {
    Scratch<float> in(width), gradient(width), buffer(width);
    for (size_t at = begin * width; at < end * width; at += width) {
      float* out = dx.Target(at, buffer);
      Ops().normalizeGradient(a.norm, a.x.Load(at, width, in), dy.Load(at, width, gradient), out, sums);
      dx.Commit(at, width, out);
    }
  });
}

void Rotary(Call& call) {
  const std::vector<size_t> shape = call.Sizes(4);
  const size_t tokens = shape[1], heads = shape[2], half = shape[3] / 2;
  const float direction = call.Flag() ? -1 : 1;
  const View x = call.Buffer(), cosView = call.Buffer(), sinView = call.Buffer(), y = call.Buffer();
  x.Sized({shape[0], tokens, heads, half, 2});
  const Widened cos(cosView.Sized({tokens, half})), sin(sinView.Sized({tokens, half}));
  if (x.count == 0) return;
  MapRows(x, y, heads * half * 2, [&](size_t row, const float* in, float* out) {
    Ops().rotate(in, cos + row % tokens * half, sin + row % tokens * half, direction, out, heads, half);
  });
}

void SwiGluGradient(Call& call) {
  const View gate = call.Buffer();
  const auto next = [&] { return View(call.Buffer().Sized({gate.count})); };
  const View up = next(), dy = next(), dGate = next(), dUp = next();
  ParallelRuns(gate.count, [&](size_t start, size_t n) {
    RunBuffer first, second, third;
    float *gateOut = dGate.Target(start, first), *upOut = dUp.Target(start, second);
    Ops().swiGluGradient(gate.Load(start, n, first), up.Load(start, n, second), dy.Load(start, n, third), gateOut,
                         upOut, n);
    dGate.Commit(start, n, gateOut);
    dUp.Commit(start, n, upOut);
  });
}

void Softmax(Call& call) {
  const View x = call.Buffer(), y = call.Buffer();
  const size_t width = call.Size();
  MapRows(x, y, width, [&](size_t, const float* in, float* out) { Ops().softmax(in, out, width); });
}

struct Classification {
  View logits, labels;
  size_t classes;
  double ignored;
  size_t counted = 0;

  explicit Classification(Call& call)
      : logits(call.Buffer()), labels(call.Buffer().Typed(Type::kInt32)), classes(call.Size()), ignored(call.Number()) {
    labels.Sized({RowsOf(logits, classes)});
    for (size_t row = 0; row < labels.count; row++) {
      Require(!Counts(row) || Label(row) < classes, "a label is out of range");
      counted += Counts(row);
    }
  }

  bool Counts(size_t row) const { return labels.Integers()[row] != ignored; }
  size_t Label(size_t row) const { return labels.Integers()[row]; }
  double Weight() const { return 1 / static_cast<double>(std::max<size_t>(counted, 1)); }
};

void CrossEntropy(Call& call) {
  const Classification c(call);
  const double total = ParallelSum(c.labels.count, c.classes, [&](size_t begin, size_t end) {
    Scratch<float> buffer(c.classes);
    double sum = 0;
    for (size_t row = begin; row < end; row++) {
      if (!c.Counts(row)) continue;
      const float* logits = c.logits.Load(row * c.classes, c.classes, buffer);
      const double target = logits[c.Label(row)];
      sum += Ops().softmax(logits, buffer, c.classes) - target;
    }
    return sum;
  });
  call.Return(total * c.Weight());
}

void CrossEntropyGradient(Call& call) {
  const Classification c(call);
  const float scale = static_cast<float>(call.Number() * c.Weight());
  const View dx = call.Buffer();
  Require(dx.data != c.labels.data, "the result cannot replace the labels");
  MapRows(c.logits, dx, c.classes, [&](size_t row, const float* in, float* out) {
    if (!c.Counts(row)) return Ops().fill(0, out, c.classes);
    Ops().softmax(in, out, c.classes);
    out[c.Label(row)] -= 1;
    Ops().affine(out, scale, nullptr, nullptr, out, c.classes);
  });
}

void RowLogSumExp(Call& call) {
  const View x = call.Buffer();
  const size_t width = call.Size();
  const View y = call.Buffer().Typed(Type::kFloat32).Sized({RowsOf(x, width)});
  ParallelRanges(y.count, width, [&](size_t begin, size_t end) {
    Scratch<float> buffer(width);
    for (size_t row = begin; row < end; row++)
      y.Floats()[row] = Ops().softmax(x.Load(row * width, width, buffer), buffer, width);
  });
}

// For logits that are one rank's classes only. A row's label is ignored if another rank holds it.
void ShardCrossEntropyGradient(Call& call) {
  const Classification c(call);
  const View mass = call.Buffer().Typed(Type::kFloat32).Sized({c.labels.count});
  const float scale = call.Float();
  const View dx = call.Buffer();
  Require(dx.data != c.labels.data, "the result cannot replace the labels");
  MapRows(c.logits, dx, c.classes, [&](size_t row, const float* in, float* out) {
    Ops().softmax(in, out, c.classes);
    Ops().affine(out, scale * mass.Floats()[row], nullptr, nullptr, out, c.classes);
    if (c.Counts(row)) out[c.Label(row)] -= scale;
  });
}

const Exports exports = {{"normalize", Normalize},
                         {"normalizeGradient", NormalizeGradient},
                         {"rotary", Rotary},
                         {"swiGluGradient", SwiGluGradient},
                         {"softmax", Softmax},
                         {"crossEntropy", CrossEntropy},
                         {"crossEntropyGradient", CrossEntropyGradient},
                         {"rowLogSumExp", RowLogSumExp},
                         {"shardCrossEntropyGradient", ShardCrossEntropyGradient}};

}  // namespace
}  // namespace trencadis
