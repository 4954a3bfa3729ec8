// Kernels that move values: strided copies (transpose, slice, tile, pad, concatenate), gather and scatter.
#include <string>

#include "ops/runs.h"
#include "ops/strided.h"

namespace trencadis {
namespace {

template <class T>
void CopyRow(const char* from, ptrdiff_t fromStride, char* to, ptrdiff_t toStride, ptrdiff_t n) {
  const T* source = reinterpret_cast<const T*>(from);
  T* target = reinterpret_cast<T*>(to);
  if (fromStride == 1 && toStride == 1) return (void)std::memmove(to, from, n * sizeof(T));
  for (ptrdiff_t i = 0; i < n; i++) target[i * toStride] = source[i * fromStride];
}

// Whether the last two axes are a transposition of four-byte values.
bool IsTransposition(const Strided& x, const Strided& y) {
  const size_t rank = x.strides.size();
  return SizeOf(x.view.type) == 4 && rank >= 2 && x.strides[rank - 2] == 1 && x.strides[rank - 1] > 1 &&
         y.strides[rank - 1] == 1 && y.strides[rank - 2] > 1;
}

void CopyTransposed(const Shape& shape, const Strided& x, const Strided& y) {
  constexpr size_t kBand = 32;
  const size_t rank = shape.sizes.size(), rows = shape.sizes[rank - 2], columns = shape.sizes[rank - 1];
  const size_t bands = CeilDiv(rows, kBand), yStride = y.strides[rank - 2];
  ParallelRanges(shape.count / (rows * columns) * bands, kBand * columns, [&](size_t begin, size_t end) {
    for (size_t task = begin; task < end; task++) {
      const RowCursor from(shape, x, rank - 2, task / bands), to(shape, y, rank - 2, task / bands);
      const size_t row = task % bands * kBand;
      Ops().transpose(reinterpret_cast<const Word*>(x.view.At(from.offset + row)), x.strides[rank - 1], columns,
                      std::min(kBand, rows - row), reinterpret_cast<Word*>(y.view.At(to.offset + row * yStride)),
                      yStride);
    }
  });
}

void Copy(Call& call) {
  const Shape shape(call);
  const Strided x(call, shape, true), y(call, shape, true);
  y.view.Typed(x.view.type);
  Require(shape.count <= y.view.count, "a copy is larger than its target");
  if (shape.count == 0) return;
  if (IsTransposition(x, y)) return CopyTransposed(shape, x, y);
  const size_t width = shape.sizes.back(), size = SizeOf(x.view.type), outerRank = shape.sizes.size() - 1;
  const auto copyRow = size == 4 ? CopyRow<Word> : (size == 2 ? CopyRow<uint16_t> : CopyRow<uint8_t>);
  ParallelRanges(shape.count / width, width, [&](size_t begin, size_t end) {
    RowCursor from(shape, x, outerRank, begin), to(shape, y, outerRank, begin);
    for (size_t row = begin; row < end; row++, from.Advance(), to.Advance()) {
      copyRow(x.view.At(from.offset), x.strides.back(), y.view.At(to.offset), y.strides.back(), width);
    }
  });
}

// Stores [batch, tokens, width] in a cache [batch, capacity, width], from a position on.
void WriteTokens(Call& call) {
  const View x = call.Buffer(), cache = call.Buffer().Typed(x.type);
  const size_t position = call.Size(), batch = call.Size(), capacity = call.Size(), width = call.Size();
  cache.Sized({batch, capacity, width});
  if (cache.count == 0) return;
  const size_t tokens = x.count / (batch * width);
  x.Sized({batch, tokens, width});
  Require(position + tokens <= capacity, "the tokens do not fit the cache");
  for (size_t i = 0; i < batch; i++)
    std::memmove(cache.At((i * capacity + position) * width), x.At(i * tokens * width),
                 tokens * width * SizeOf(x.type));
}

// A table [outer, length, inner] and the rows [outer, indices, inner] that are picked from it.
struct Lookup {
  View source, indices, target;
  size_t outer, length, inner;

  explicit Lookup(Call& call)
      : source(call.Buffer()),
        indices(call.Buffer().Typed(Type::kInt32)),
        target(call.Buffer()),
        outer(call.Size()),
        length(call.Size()),
        inner(call.Size()) {
    Require(target.data != indices.data, "the result cannot replace the indices");
  }
};

void Gather(Call& call) {
  const Lookup at(call);
  const size_t picks = at.indices.count, bytes = at.inner * SizeOf(at.source.type);
  at.source.Sized({at.outer, at.length, at.inner});
  at.target.Typed(at.source.type).Sized({at.outer, picks, at.inner});
  for (size_t i = 0; i < picks; i++) {
    if (static_cast<size_t>(at.indices.Integers()[i]) < at.length) continue;
    // In the words of tfjs, which programs may match.
    throw std::out_of_range("GatherV2: the index value " + std::to_string(at.indices.Integers()[i]) +
                            " is not in [0, " + std::to_string(static_cast<ptrdiff_t>(at.length) - 1) + "]");
  }
  if (at.target.count == 0) return;
  const auto pickRows = [&](auto length) {
    ParallelRanges(at.outer * picks, at.inner, [&](size_t begin, size_t end) {
      for (size_t row = begin, table = begin / picks, pick = begin % picks; row < end; row++) {
        const size_t picked = table * at.length + at.indices.Integers()[pick];
        std::memmove(at.target.data + row * length, at.source.data + picked * length, length);
        if (++pick == picks) pick = 0, table++;
      }
    });
  };
  // A single value or an RGB pixel is not worth a call.
  if (bytes == 4) return pickRows(std::integral_constant<size_t, 4>{});
  if (bytes == 12) return pickRows(std::integral_constant<size_t, 12>{});
  pickRows(bytes);
}

// Each task owns some rows of the table and adds to them in order, so the sums are reproducible. Strays are dropped.
template <bool kStartsFromZeros>
void ScatterAdd(Call& call) {
  const Lookup at(call);
  const size_t picks = at.indices.count;
  at.source.Sized({at.outer, picks, at.inner});
  at.target.Typed(Type::kFloat32).Sized({at.outer, at.length, at.inner});
  if (at.target.count == 0) return;
  const size_t bands =
      at.source.count + at.target.count < 2 * kTaskElements ? 1 : std::min(at.length, 4 * AvailableThreads());
  ParallelRanges(at.outer * bands, (picks + at.length) * at.inner / bands, [&](size_t begin, size_t end) {
    Scratch<float> buffer(at.inner);
    for (size_t task = begin; task < end; task++) {
      const size_t o = task / bands, first = task % bands * at.length / bands,
                   last = (task % bands + 1) * at.length / bands;
      float* table = at.target.Floats() + o * at.length * at.inner;
      if (kStartsFromZeros) std::fill(table + first * at.inner, table + last * at.inner, 0.0f);
      for (size_t i = 0; i < picks; i++) {
        const size_t index = at.indices.Integers()[i];
        if (index < first || index >= last) continue;
        float* row = table + index * at.inner;
        Ops().binary(Binary::kAdd, row, at.source.Load((o * picks + i) * at.inner, at.inner, buffer), row, at.inner);
      }
    }
  });
}

const Exports exports = {{"copy", Copy},
                         {"writeTokens", WriteTokens},
                         {"gather", Gather},
                         {"scatterAdd", ScatterAdd<true>},
                         {"scatterAddTo", ScatterAdd<false>}};

}  // namespace
}  // namespace trencadis
