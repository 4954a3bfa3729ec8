// A linear head with its cross-entropy and their gradients, a few rows at a time, so the logits are never whole.
#include "ops/products.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// The logits' gradients are stored this much larger, so that float16 keeps the small ones.
constexpr float kGain = 1024;

// Writes each row's loss. If asked, replaces the row by its gradient.
void ScoreRows(const View& logits, size_t rows, size_t classes, const int32_t* labels, float* losses,
               bool differentiates) {
  ParallelRanges(rows, classes, [&](size_t begin, size_t end) {
    Scratch<float> buffer(classes);
    for (size_t row = begin; row < end; row++) {
      const float* values = logits.Load(row * classes, classes, buffer);
      const float target = values[labels[row]];
      losses[row] = Ops().softmax(values, buffer, classes) - target;
      if (!differentiates) continue;
      buffer[labels[row]] -= 1;
      Ops().finish({kGain}, {buffer, classes, 0, 0, 1, classes, logits.At(row * classes), logits.type, classes});
    }
  });
}

// `logits` is working memory for a whole number of rows. The gradients, each optional, are those of the mean loss.
void HeadLoss(Call& call) {
  const std::vector<size_t> sizes = call.Sizes(3);
  const size_t rows = sizes[0], width = sizes[1], classes = sizes[2];
  const Type precision = ReadPrecision(call);
  const View x = call.Buffer().Sized({rows, width}), weight = call.Buffer().Sized({classes, width});
  const Widened bias(ReadVector(call, classes));
  const View labels = call.Buffer().Typed(Type::kInt32).Sized({rows}), logits = call.Buffer().Typed(precision);
  const View losses = call.Buffer().Typed(Type::kFloat32).Sized({rows});
  const auto gradient = [&](size_t count) { return View(ReadVector(call, count).Typed(Type::kFloat32)); };
  const View dx = gradient(x.count), dWeight = gradient(weight.count), dBias = gradient(classes);
  Require(classes > 0 && logits.count >= classes, "there is no room for a row of logits");
  for (size_t row = 0; row < rows; row++)
    Require(static_cast<size_t>(labels.Integers()[row]) < classes, "a label is out of range");

  const size_t step = logits.count / classes;
  const Epilogue mean = {1 / (kGain * static_cast<float>(rows))};
  Scratch<float> ones(step);
  Ops().fill(1, ones, step);
  const View onesView = {reinterpret_cast<char*>(+ones), Type::kFloat32, step};
  for (size_t first = 0; first < rows; first += step) {
    const size_t count = std::min(step, rows - first);
    const auto inputs = [&](Along along) { return Matrix{x, first * width, width, along, precision}; };
    const auto weights = [&](Along along) { return Matrix{weight, 0, width, along, precision}; };
    const auto dLogits = [&](Along along) { return Matrix{logits, 0, classes, along, precision}; };
    Gemm({count, classes, width, inputs(Along::kSum), weights(Along::kSum), logits, 0, {1, nullptr, nullptr, bias}});
    ScoreRows(logits, count, classes, labels.Integers() + first, losses.Floats() + first, dx || dWeight || dBias);
    if (dx) Gemm({count, width, classes, dLogits(Along::kSum), weights(Along::kResult), dx, first * width, mean});
    if (dWeight)
      Gemm({classes, width, count, dLogits(Along::kResult), inputs(Along::kResult), dWeight, 0, mean, first > 0});
    const Matrix sum = {onesView, 0, count, Along::kSum, precision};
    if (dBias) Gemm({1, classes, count, sum, dLogits(Along::kResult), dBias, 0, mean, first > 0});
  }
}

const Exports exports = {{"headLoss", HeadLoss}};

}  // namespace
}  // namespace trencadis
