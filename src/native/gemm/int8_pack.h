// Quantizes a whole operand to int8, with one scale for each slice along the sum, as it packs it.
#pragma once

#include "gemm/pack.h"

namespace trencadis {

enum class Side { kLeft, kRight };

class Int8Operand {
 public:
  // `results` is the length of the matrix's other axis. It must be float32 or bfloat16.
  Int8Operand(const Multiplier& multiplier, const Matrix& matrix, Side side, size_t results, size_t depth);

  size_t Words() const { return words_; }
  const float* Scales() const { return scales_; }
  LeftBlock Rows(size_t first, size_t word) const { return {packed_ + first * rowStride_ + word, rowStride_, 1}; }
  // `first` begins a panel.
  RightBlock Columns(size_t first, size_t word) const {
    return {Panel(first) + word * width_, words_ * width_, width_};
  }

 private:
  Word* Panel(size_t column) const { return packed_ + column / width_ * width_ * words_; }
  const char* Line(size_t line) const { return matrix_.view.At(matrix_.start + line * matrix_.lineStride); }
  void ZeroPadding() const;
  void PackAlongLines() const;
  void FindScalesAcrossLines(float* inverses) const;
  void PackAcrossLines() const;

  const Matrix& matrix_;
  const bool isLeft_;
  const IntegerWords format_;
  const size_t results_, depth_, width_, paddedResults_, words_, rowStride_;
  Scratch<Word> packed_;
  Scratch<float> scales_;
};

}  // namespace trencadis
