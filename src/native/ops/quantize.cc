// Scaled casts to and from FP8, with one scale for a matrix or one for each block of it.
#include <atomic>

#include "core/call.h"
#include "ops/runs.h"

namespace trencadis {
namespace {

struct Grid {
  size_t rows, columns, blockRows, blockColumns, down, across;

  explicit Grid(Call& call) {
    const std::vector<size_t> sizes = call.Sizes(4);
    rows = sizes[0], columns = sizes[1], blockRows = sizes[2], blockColumns = sizes[3];
    Require(blockRows > 0 && blockColumns > 0, "a block cannot be empty");
    down = CeilDiv(rows, blockRows), across = CeilDiv(columns, blockColumns);
  }

  View ReadMatrix(Call& call) const { return call.Buffer().Sized({rows, columns}); }

  // Runs body(start, values, scales, scratch row) for each row of x, with a scale for every value.
  template <class Body>
  void ForEachRow(const View& x, const View& scales, const Body& body) const {
    scales.Sized({down, across});
    if (x.count == 0) return;
    ParallelRanges(rows, columns, [&](size_t begin, size_t end) {
      Scratch<float> values(columns), blockScales(across), spread(columns);
      const float* rowScales = nullptr;
      for (size_t row = begin; row < end; row++) {
        if (row == begin || row % blockRows == 0)
          rowScales = Spread(scales.Load(row / blockRows * across, across, blockScales), spread);
        body(row * columns, x.Load(row * columns, columns, values), rowScales, +values);
      }
    });
  }

 private:
  const float* Spread(const float* scales, float* to) const {
    if (blockColumns == 1) return scales;
    const VectorOps& ops = Ops();
    for (size_t column = 0; column < columns; column += blockColumns)
      ops.fill(*scales++, to + column, std::min(blockColumns, columns - column));
    return to;
  }
};

// Magnitudes order as their bits do, with NaN above infinity.
class SharedAmax {
 public:
  void Include(float amax) {
    uint32_t bits, seen = bits_.load(std::memory_order_relaxed);
    std::memcpy(&bits, &amax, sizeof bits);
    while (bits > seen && !bits_.compare_exchange_weak(seen, bits)) {
    }
  }

  float Value() const {
    const uint32_t bits = bits_;
    float amax;
    std::memcpy(&amax, &bits, sizeof amax);
    return amax;
  }

 private:
  alignas(64) std::atomic<uint32_t> bits_{0};
};

void Quantize(Call& call) {
  const Grid grid(call);
  const View x = grid.ReadMatrix(call), scales = call.OptionalBuffer(), y = grid.ReadMatrix(call);
  const float scale = call.Float(), max = call.Float();
  const double seed = call.Number();
  Require(IsFp8(y.type) && seed < 0x1p32, "the result must be FP8, and the seed below 2^32");
  const Fp8Cast cast = {y.type, scale, max, seed >= 0, call.Flag(), static_cast<uint32_t>(std::max(seed, 0.0))};
  SharedAmax amax;
  if (scales) {
    grid.ForEachRow(x, scales, [&](size_t start, const float* values, const float* factors, float*) {
      amax.Include(Ops().quantize(values, factors, cast, start, y.At(start), grid.columns));
    });
  } else {
    ParallelRuns(x.count, [&](size_t start, size_t n) {
      RunBuffer buffer;
      amax.Include(Ops().quantize(x.Load(start, n, buffer), nullptr, cast, start, y.At(start), n));
    });
  }
  call.Return(amax.Value());
}

void Dequantize(Call& call) {
  const Grid grid(call);
  const View x = grid.ReadMatrix(call), scales = call.Buffer(), y = grid.ReadMatrix(call);
  grid.ForEachRow(x, scales, [&](size_t start, const float* values, const float* factors, float* scratch) {
    float* out = y.Target(start, scratch);
    Ops().binary(Binary::kMultiply, values, factors, out, grid.columns);
    y.Commit(start, grid.columns, out);
  });
}

void BlockAmax(Call& call) {
  const Grid grid(call);
  const View x = grid.ReadMatrix(call), amax = call.Buffer().Typed(Type::kFloat32).Sized({grid.down, grid.across});
  if (x.count == 0) return;
  ParallelRanges(grid.down, std::min(grid.blockRows, grid.rows) * grid.columns, [&](size_t begin, size_t end) {
    const VectorOps& ops = Ops();
    Scratch<float> values(grid.columns), largest(grid.columns);
    for (size_t band = begin; band < end; band++) {
      float* results = amax.Floats() + band * grid.across;
      float* byColumn = grid.blockColumns == 1 ? results : largest;
      ops.fill(0, byColumn, grid.columns);
      for (size_t row = band * grid.blockRows; row < std::min(grid.rows, (band + 1) * grid.blockRows); row++) {
        ops.binary(Binary::kLargerMagnitude, byColumn, x.Load(row * grid.columns, grid.columns, values), byColumn,
                   grid.columns);
      }
      for (size_t column = 0; column < grid.columns && byColumn != results; column += grid.blockColumns) {
        *results++ = ops.reduce(Reduce::kAmax, byColumn + column, std::min(grid.blockColumns, grid.columns - column));
      }
    }
  });
}

const Exports exports = {{"quantize", Quantize}, {"dequantize", Dequantize}, {"blockAmax", BlockAmax}};

}  // namespace
}  // namespace trencadis
