// The losses and metrics of tf.layers: one number for each row of predictions, or its gradient.
#include <cmath>

#include "core/call.h"
#include "isa/layer_table.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

// These follow the terms in SCORES of src/backend/addon.ts.
enum class RowScore {
  kCrossEntropy,
  kSparseCrossEntropy,
  kCategoricalHinge,
  kCosine,
  kAccuracy,
  kSparseAccuracy,
  kCount
};
constexpr size_t kTerms = static_cast<size_t>(Term::kCount);

// Each function returns the row's score, and writes its slopes unless they are null.
struct Row {
  const float *targets, *predictions;
  size_t width;
  float eps;
  float* slopes;

  float Clip(float x) const { return std::min(std::max(x, eps), 1 - eps); }
  bool IsClipped(float x) const { return x < eps || x > 1 - eps; }

  // The probabilities are normalized, clipped, then logged.
  float CrossEntropy() const {
    const float sum = Ops().reduce(Reduce::kSum, predictions, width);
    float loss = sum / sum - 1, unclipped = 0;  // NaN if the row cannot be normalized.
    for (size_t i = 0; i < width; i++) {
      if (slopes) slopes[i] = 0;
      if (targets[i] == 0) continue;
      const float share = predictions[i] / sum;
      loss -= targets[i] * std::log(Clip(share));
      if (slopes && !IsClipped(share)) slopes[i] = targets[i] / share, unclipped += targets[i];
    }
    for (size_t i = 0; slopes && i < width; i++) slopes[i] = (unclipped - slopes[i]) / sum;
    return loss;
  }

  // These are also clipped before they are normalized. A label that is no class has no loss.
  float SparseCrossEntropy(float* clipped) const {
    const bool isClass = targets[0] >= 0 && targets[0] < static_cast<double>(width);
    const size_t label = isClass ? static_cast<size_t>(targets[0]) : 0;
    Ops().unary(Unary::kClipByValue, predictions, clipped, width, eps, 1 - eps);
    const float sum = Ops().reduce(Reduce::kSum, clipped, width), share = clipped[label] / sum;
    if (slopes) {
      const float common = isClass && !IsClipped(share) ? 1 / sum : 0;
      Ops().binary(Binary::kEqual, predictions, clipped, slopes, width);
      Ops().affine(slopes, common, nullptr, nullptr, slopes, width);
      slopes[label] *= 1 - 1 / share;
    }
    return -static_cast<float>(isClass) * std::log(Clip(share));
  }

  // Every wrong class that ties for the highest gets the whole slope, as in tfjs.
  float CategoricalHinge(float* wrong) const {
    for (size_t i = 0; i < width; i++) wrong[i] = (1 - targets[i]) * predictions[i];
    const float highest = Ops().reduce(Reduce::kMax, wrong, width);
    const float margin = 1 + (highest - Ops().dot(targets, predictions, width));
    for (size_t i = 0; slopes && i < width; i++)
      slopes[i] = margin > 0 ? (wrong[i] == highest ? 1 - targets[i] : 0) - targets[i] : 0;
    return std::max(margin, 0.0f);
  }

  float Cosine() const {
    const float own = Ops().dot(predictions, predictions, width), other = Ops().dot(targets, targets, width);
    const float scale = -1 / (std::sqrt(std::max(own, eps)) * std::sqrt(std::max(other, eps)));
    const float score = scale * Ops().dot(targets, predictions, width), shrink = own >= eps ? score / own : 0;
    for (size_t i = 0; slopes && i < width; i++) slopes[i] = scale * targets[i] - shrink * predictions[i];
    return score;
  }

  size_t FirstLargest(const float* x) const { return std::max_element(x, x + width) - x; }

  float Score(RowScore score, float* scratch) const {
    if (score == RowScore::kCrossEntropy) return CrossEntropy();
    if (score == RowScore::kSparseCrossEntropy) return SparseCrossEntropy(scratch);
    if (score == RowScore::kCategoricalHinge) return CategoricalHinge(scratch);
    if (score == RowScore::kCosine) return Cosine();
    if (slopes) Ops().fill(0, slopes, width);
    const double label = score == RowScore::kAccuracy ? static_cast<double>(FirstLargest(targets)) : targets[0];
    return label == static_cast<double>(FirstLargest(predictions));
  }
};

// Without dy, the result is each row's score. With it, the gradient of the predictions.
void Score(Call& call) {
  const size_t code = call.Code(kTerms + static_cast<size_t>(RowScore::kCount));
  const View targets = call.Buffer(), predictions = call.Buffer(), dy = call.OptionalBuffer(), result = call.Buffer();
  const size_t rows = call.Size(), width = call.Size();
  const float eps = call.Float();
  const bool isTerm = code < kTerms;
  const auto term = static_cast<Term>(isTerm ? code : 0);
  const auto score = static_cast<RowScore>(isTerm ? 0 : code - kTerms);
  const size_t targetWidth = score == RowScore::kSparseCrossEntropy || score == RowScore::kSparseAccuracy ? 1 : width;
  Require(width > 0, "a row is empty");
  targets.Sized({rows, targetWidth}), predictions.Sized({rows, width}), result.Sized({rows, dy ? width : 1});
  if (dy) dy.Sized({rows});
  const float weight = isTerm && term != Term::kDivergence ? 1 / static_cast<float>(width) : 1;
  const size_t perBlock = CeilDiv(kRun, width), size = perBlock * width;

  ParallelRanges(rows, width, [&](size_t begin, size_t end) {
    Scratch<float> first(size), second(size), values(size), scratch(width), perRow(perBlock);
    const VectorOps& ops = Ops();
    for (size_t start = begin; start < end; start += perBlock) {
      const size_t count = std::min(perBlock, end - start);
      const float* t = targets.Load(start * targetWidth, count * targetWidth, first);
      const float* p = predictions.Load(start * width, count * width, second);
      if (isTerm) Layers().lossTerms(term, static_cast<bool>(dy), eps, t, p, values, count * width);
      for (size_t i = 0; !isTerm && i < count; i++) {
        const Row row = {t + i * targetWidth, p + i * width, width, eps, dy ? values + i * width : nullptr};
        perRow[i] = row.Score(score, scratch);
      }
      if (dy) {
        const float* gradient = dy.Load(start, count, perRow);
        if (width == 1) ops.binary(Binary::kMultiply, values, gradient, values, count);
        for (size_t i = 0; width > 1 && i < count; i++)
          ops.affine(values + i * width, gradient[i] * weight, nullptr, nullptr, values + i * width, width);
        result.Commit(start * width, count * width, values);
        continue;
      }
      for (size_t i = 0; isTerm && i < count; i++)
        perRow[i] = width == 1 ? values[i] : ops.reduce(Reduce::kSum, values + i * width, width) * weight;
      result.Commit(start, count, perRow);
    }
  });
}

const Exports exports = {{"score", Score}};

}  // namespace
}  // namespace trencadis
