// The GEMM micro-kernel on AMX: tiles 0 to 3 hold 32 by 32 sums, 4 and 5 the left rows, and 6 and 7 the right columns.
#include "isa/tables.h"
#include "isa/tiles.h"

namespace trencadis {
namespace {

constexpr size_t kSide = 2 * kTileSide;

void MultiplySquare(Tiles& tiles, const BlockProduct& product, const Word* a, const Word* b, float* c) {
  const size_t aStride = product.left.rowStride, cStride = product.cStride;
  float* lower = c + kTileSide * cStride;
  if (product.accumulate) {
    tiles.Load<0>(c, cStride), tiles.Load<1>(c + kTileSide, cStride);
    tiles.Load<2>(lower, cStride), tiles.Load<3>(lower + kTileSide, cStride);
  } else {
    tiles.Zero<0>(), tiles.Zero<1>(), tiles.Zero<2>(), tiles.Zero<3>();
  }
  for (size_t word = 0; word < product.words; word += kTileSide, a += kTileSide, b += kTileSide * kSide) {
    tiles.Load<4>(a, aStride);
    tiles.Load<6>(b, kSide);
    tiles.AddProducts<0, 4, 6>();
    tiles.Load<7>(b + kTileSide, kSide);
    tiles.AddProducts<1, 4, 7>();
    tiles.Load<5>(a + kTileSide * aStride, aStride);
    tiles.AddProducts<2, 5, 6>();
    tiles.AddProducts<3, 5, 7>();
  }
  tiles.Store<0>(c, cStride), tiles.Store<1>(c + kTileSide, cStride);
  tiles.Store<2>(lower, cStride), tiles.Store<3>(lower + kTileSide, cStride);
}

void Multiply(const BlockProduct& product) {
  Tiles tiles;
  for (size_t row = 0; row < product.rows; row += kSide) {
    const Word *a = product.left.words + row * product.left.rowStride, *b = product.right.words;
    for (size_t column = 0; column < product.columns; column += kSide, b += product.right.panelStride) {
      MultiplySquare(tiles, product, a, b, product.c + row * product.cStride + column);
    }
  }
}

}  // namespace

#if defined(INTEGERS)
extern const Multiplier TABLE = {Type::kInt8, kSide, kSide, kSide, kSide, kTileSide, Multiply, {INTEGERS, false}};
#else
extern const Multiplier TABLE = {Type::kBfloat16, kSide, kSide, kSide, kSide, kTileSide, Multiply};
#endif

}  // namespace trencadis
