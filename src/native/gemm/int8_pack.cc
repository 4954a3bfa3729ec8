#include "gemm/int8_pack.h"

#include "core/threads.h"

namespace trencadis {
namespace {

// Lines that are transposed together.
constexpr size_t kTransposed = 16;

}  // namespace

Int8Operand::Int8Operand(const Multiplier& multiplier, const Matrix& matrix, Side side, size_t results, size_t depth)
    : matrix_(matrix),
      isLeft_(side == Side::kLeft),
      format_{multiplier.integers.perWord, isLeft_ && multiplier.integers.isOffset},
      results_(results),
      depth_(depth),
      width_(multiplier.panelWidth),
      paddedResults_(RoundUp(results, isLeft_ ? multiplier.rowAlign : width_)),
      words_(RoundUp(CeilDiv(depth, format_.perWord), kIntegerGroup)),
      rowStride_(SkewedStride(words_)),
      packed_(Product({paddedResults_, isLeft_ ? rowStride_ : words_})),
      scales_(results) {
  ZeroPadding();
  matrix.along == Along::kSum ? PackAlongLines() : PackAcrossLines();
}

void Int8Operand::ZeroPadding() const {
  if (paddedResults_ == results_) return;
  if (isLeft_) return std::fill(packed_ + results_ * rowStride_, packed_ + paddedResults_ * rowStride_, 0);
  std::fill_n(Panel(results_), width_ * words_, 0);
}

void Int8Operand::PackAlongLines() const {
  const VectorOps& ops = Ops();
  const size_t group = std::min(width_, kTransposed);
  ParallelRanges(CeilDiv(results_, group), group * depth_, [&](size_t begin, size_t end) {
    Scratch<Word> buffer(isLeft_ ? 0 : group * rowStride_);
    for (size_t first = begin * group; first < std::min(results_, end * group); first += group) {
      const size_t count = std::min(group, results_ - first);
      Word* rows = isLeft_ ? packed_ + first * rowStride_ : buffer;
      for (size_t i = 0; i < count; i++)
        scales_[first + i] =
            ops.quantizeAlongLine(Line(first + i), matrix_.view.type, depth_, format_, rows + i * rowStride_);
      if (!isLeft_) ops.transpose(rows, rowStride_, count, words_, Panel(first) + first % width_, width_);
    }
  });
}

void Int8Operand::FindScalesAcrossLines(float* inverses) const {
  const VectorOps& ops = Ops();
  // The largest magnitude is the same in any order, so the parts may follow the number of threads.
  const size_t step = ItemsPerTask(depth_, results_, 4 * AvailableThreads()), parts = CeilDiv(depth_, step);
  const size_t stride = RoundUp(results_, kTransposed);
  Scratch<float> amaxes(parts * stride);
  ParallelFor(parts, [&](size_t part) {
    float* amax = amaxes + part * stride;
    ops.fill(0, amax, results_);
    for (size_t line = part * step; line < std::min(depth_, (part + 1) * step); line++)
      ops.raiseToMagnitudes(Line(line), matrix_.view.type, results_, amax);
  });
  for (size_t part = 1; part < parts; part++)
    ops.raiseToMagnitudes(amaxes + part * stride, Type::kFloat32, results_, amaxes);
  for (size_t i = 0; i < results_; i++) inverses[i] = InverseOfInt8Scale(scales_[i] = Int8Scale(amaxes[i]));
}

void Int8Operand::PackAcrossLines() const {
  const VectorOps& ops = Ops();
  Scratch<float> inverses(results_), zeros(results_);
  FindScalesAcrossLines(inverses);
  ops.fill(0, zeros, results_);
  const size_t groupLines = format_.perWord * kIntegerGroup, across = SkewedStride(results_);
  ParallelRanges(words_ / kIntegerGroup, groupLines * results_, [&](size_t begin, size_t end) {
    Scratch<Word> buffer(isLeft_ ? kIntegerGroup * across : 0);
    for (size_t group = begin; group < end; group++) {
      for (size_t word = 0; word < kIntegerGroup; word++) {
        const void* lines[4];
        for (size_t i = 0; i < format_.perWord; i++) {
          const size_t line = group * groupLines + i * kIntegerGroup + word;
          lines[i] = line < depth_ ? static_cast<const void*>(Line(line)) : zeros;
        }
        Word* to = isLeft_ ? buffer + word * across : packed_ + (group * kIntegerGroup + word) * width_;
        ops.quantizeAcrossLines(lines, matrix_.view.type, inverses, results_, format_, to, isLeft_ ? across : width_,
                                words_ * width_);
      }
      if (isLeft_) ops.transpose(buffer, across, kIntegerGroup, results_, packed_ + group * kIntegerGroup, rowStride_);
    }
  });
}

}  // namespace trencadis
