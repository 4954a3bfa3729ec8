// The categorical cross-entropy of tf.layers, which takes probabilities: they are normalized, clipped, then logged.
#include <cmath>

#include "core/call.h"
#include "core/threads.h"

namespace trencadis {
namespace {

// Without dy, the result is each row's loss. With it, the gradient of the probabilities.
void ProbabilityLoss(Call& call) {
  const View targets = call.Buffer(), probabilities = call.Buffer(), dy = call.OptionalBuffer(), result = call.Buffer();
  const size_t rows = call.Size(), width = call.Size();
  const float low = call.Float(), high = call.Float();
  targets.Sized({rows, width}), probabilities.Sized({rows, width}), result.Sized({rows, dy ? width : 1});
  const Widened rowGradients(dy ? dy.Sized({rows}) : dy);
  ParallelRanges(rows, width, [&](size_t begin, size_t end) {
    Scratch<float> first(width), second(width), gradient(width);
    for (size_t row = begin; row < end; row++) {
      const float *t = targets.Load(row * width, width, first), *p = probabilities.Load(row * width, width, second);
      const float sum = Ops().reduce(Reduce::kSum, p, width);
      float loss = 0, unclipped = 0;
      for (size_t i = 0; i < width; i++) {
        const float share = p[i] / sum;
        const bool isClipped = share < low || share > high;
        if (!dy && (t[i] != 0 || std::isnan(share)))
          loss -= t[i] * std::log(std::clamp(share, low, std::max(low, high)));
        gradient[i] = isClipped ? 0 : t[i] / share;
        unclipped += isClipped ? 0 : t[i];
      }
      for (size_t i = 0; dy && i < width; i++) gradient[i] = (unclipped - gradient[i]) / sum * rowGradients[row];
      dy ? result.Commit(row * width, width, gradient) : result.Commit(row, 1, &loss);
    }
  });
}

const Exports exports = {{"probabilityLoss", ProbabilityLoss}};

}  // namespace
}  // namespace trencadis
