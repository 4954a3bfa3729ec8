#pragma once

#include "gemm/pack.h"

namespace trencadis {

// Reads runs of a matrix's lines in the multiplier's element type.
class LineReader {
 public:
  LineReader(const Multiplier& multiplier, const Matrix& matrix)
      : ops_(Ops()),
        matrix_(matrix),
        wanted_(multiplier.type),
        isAsStored_(matrix.view.type == wanted_ && !NeedsRounding(matrix)),
        firstLine_(matrix.patches ? matrix.start / matrix.lineStride : 0),
        firstElement_(matrix.start - firstLine_ * matrix.lineStride) {}

  bool IsInPlace() const { return isAsStored_ && !matrix_.patches; }
  const char* Address(size_t line, size_t start) const {
    return matrix_.view.At(matrix_.start + line * matrix_.lineStride + start);
  }

  // Returns `to`, or the matrix's own memory if that needs no change.
  const void* Read(size_t line, size_t start, size_t n, void* to) {
    if (IsInPlace()) return Address(line, start);
    for (size_t done = 0; done < n; done += kRun) {
      ReadRun(line, start + done, std::min(kRun, n - done), static_cast<char*>(to) + done * SizeOf(wanted_));
    }
    return to;
  }

  // Writes a line and then zeros, up to `words` words.
  void Copy(size_t line, Span span, Word* to, size_t words) {
    const size_t bytes = span.count * SizeOf(wanted_);
    if (const void* from = Read(line, span.start, span.count, to); from != to) std::memcpy(to, from, bytes);
    if (bytes < words * sizeof(Word)) std::memset(reinterpret_cast<char*>(to) + bytes, 0, words * sizeof(Word) - bytes);
  }

 private:
  void ReadRun(size_t line, size_t start, size_t n, char* to) {
    const Type type = matrix_.view.type;
    const char* from = gathered_;
    if (matrix_.patches) {
      matrix_.patches->Gather(matrix_.view, firstLine_ + line, firstElement_ + start, n, isAsStored_ ? to : gathered_);
      if (isAsStored_) return;
    } else {
      from = Address(line, start);
    }
    const bool toFloats = wanted_ == Type::kFloat32;
    if (!toFloats && IsFp8(type)) return ops_.fp8ToBfloat16(from, type, to, n);
    const float* wide = reinterpret_cast<const float*>(from);
    if (type != Type::kFloat32) {
      float* target = toFloats ? reinterpret_cast<float*>(to) : widened_;
      ops_.widen(from, type, target, n);
      wide = target;
    }
    if (!toFloats) return ops_.narrow(wide, to, Type::kBfloat16, n);
    if (NeedsRounding(matrix_)) ops_.roundToHalf(wide, matrix_.precision, reinterpret_cast<float*>(to), n);
  }

  const VectorOps& ops_;
  const Matrix& matrix_;
  const Type wanted_;
  const bool isAsStored_;
  const size_t firstLine_, firstElement_;
  alignas(64) char gathered_[kRun * sizeof(float)];
  alignas(64) float widened_[kRun];
};

}  // namespace trencadis
