// Attention on [batch, tokens, heads, width]. Scores exist for one band of queries at a time, so memory grows with
// the sequence and not with its square. The backward pass computes them again.
#include <cmath>

#include "core/threads.h"
#include "ops/products.h"

namespace trencadis {
namespace {

struct Problem {
  size_t batch, queries, keys, heads, keyHeads, width;
  // The tokens that k and v have room for, of which the first `keys` count.
  size_t capacity;
  bool isCausal;
  Type precision;
  View q, k, v;

  explicit Problem(Call& call) {
    const std::vector<size_t> sizes = call.Sizes(7);
    batch = sizes[0], queries = sizes[1], keys = sizes[2], heads = sizes[3], keyHeads = sizes[4], width = sizes[5];
    capacity = sizes[6];
    Require(keys <= capacity, "there are fewer keys than their count");
    isCausal = call.Flag(), precision = ReadPrecision(call);
    Require(keyHeads > 0 && heads > 0 && heads % keyHeads == 0, "the key heads must divide the query heads");
    Require(width > 0 && keys > 0 && (!isCausal || keys >= queries), "every query needs a key");
    q = ReadQueries(call), k = ReadKeys(call), v = ReadKeys(call);
  }

  View ReadQueries(Call& call) const { return call.Buffer().Sized({batch, queries, heads, width}); }
  View ReadKeys(Call& call) const { return call.Buffer().Sized({batch, capacity, keyHeads, width}); }
  size_t Groups() const { return batch * keyHeads; }
  const Multiplier& ChooseMultiplier() const {
    return precision == Type::kBfloat16 && activePath->bfloat16 ? *activePath->bfloat16 : *activePath->float32;
  }
  size_t BandRows() const { return ChooseMultiplier().rowAlign > 1 || queries <= kMaxBandRows ? kMaxBandRows : 48; }
  size_t BandsInGroup() const { return heads / keyHeads * CeilDiv(queries, BandRows()); }
  size_t Visible(size_t query) const { return isCausal ? query + 1 + keys - queries : keys; }
};

// The work on one key head of one sequence, with the query heads that share it.
class Group {
 public:
  explicit Group(const Problem& problem)
      : p(problem),
        multiplier(p.ChooseMultiplier()),
        bandRows(p.BandRows()),
        keyStride(RoundUp(p.keys, 64) + 16),
        widthStride(RoundUp(p.width, 32)),
        scale(1 / std::sqrt(static_cast<float>(p.width))),
        left_(std::max(LeftCapacity(multiplier, bandRows, std::max(p.keys, p.width)),
                       LeftCapacity(multiplier, p.width, bandRows))),
        rows_(bandRows * widthStride) {}

  void MoveTo(size_t index) { sequence_ = index / p.keyHeads, keyHead_ = index % p.keyHeads; }

  size_t KeysByWidthCapacity() const {
    return std::max(RightCapacity(multiplier, p.keys, p.width), RightCapacity(multiplier, p.width, p.keys));
  }
  size_t KeyStart() const { return (sequence_ * p.capacity * p.keyHeads + keyHead_) * p.width; }

  // Packs k or v for products that sum along its width, or with Along::kResult, along its tokens.
  RightBlock PackKeys(const View& view, Along along, Word* to) const {
    const Span tokens = {0, p.keys}, width = {0, p.width};
    const Matrix matrix = {view, KeyStart(), p.keyHeads * p.width, along, p.precision};
    return PackRight(multiplier, matrix, along == Along::kSum ? tokens : width, along == Along::kSum ? width : tokens,
                     to);
  }

  struct Band {
    // Where its first row lies in a tensor shaped like q.
    size_t start;
    Span queries;
    size_t keys;
  };

  Band BandAt(size_t index) const {
    const size_t shared = p.heads / p.keyHeads, perHead = CeilDiv(p.queries, bandRows);
    const size_t query = index % perHead * bandRows, count = std::min(bandRows, p.queries - query);
    const size_t start = ((sequence_ * p.queries + query) * p.heads + keyHead_ * shared + index / perHead) * p.width;
    return {start, {query, count}, p.Visible(query + count - 1)};
  }

  Matrix BandOf(const View& view, const Band& band, Along along) const {
    return {view, band.start, p.heads * p.width, along, p.precision};
  }

  Matrix Scores(float* values, Along along) const {
    return {
        {reinterpret_cast<char*>(values), Type::kFloat32, bandRows * keyStride}, 0, keyStride, along, multiplier.type};
  }

  void Multiply(const Matrix& left, RightBlock right, size_t rows, size_t columns, size_t depth, float* c,
                size_t stride, bool accumulate) const {
    const LeftBlock packed = PackLeft(multiplier, left, {0, rows}, {0, depth}, left_);
    multiplier.multiply({packed, right, rows, columns, WordsFor(multiplier, depth), c, stride, accumulate});
  }

  void Score(const View& queries, const Band& band, RightBlock keys, float* scores) const {
    Multiply(BandOf(queries, band, Along::kSum), keys, band.queries.count, band.keys, p.width, scores, keyStride,
             false);
  }

  ScoreBand LayoutOf(const Band& band) const {
    return {band.queries.count, keyStride, p.Visible(band.queries.start), band.keys, scale};
  }

  void Probabilities(const Band& band, RightBlock keys, float* scores) const {
    Score(p.q, band, keys, scores);
    Ops().softmaxBand(LayoutOf(band), scores);
  }

  // Stores weights · values as the band's rows of `result`.
  void Mix(float* weights, RightBlock values, const Band& band, const View& result) const {
    Multiply(Scores(weights, Along::kSum), values, band.queries.count, p.width, band.keys, rows_, widthStride, false);
    Ops().finish({}, {rows_, widthStride, 0, 0, band.queries.count, p.width, result.At(band.start), result.type,
                      p.heads * p.width});
  }

  const Problem& p;
  const Multiplier& multiplier;
  const size_t bandRows, keyStride, widthStride;
  const float scale;

 private:
  size_t sequence_ = 0, keyHead_ = 0;
  Scratch<Word> left_;
  Scratch<float> rows_;
};

// One new token: each key is read once by each head, so packing it would cost more than the product.
void AttendFromOneQuery(const Problem& p, const View& y) {
  const size_t shared = p.heads / p.keyHeads, stride = p.keyHeads * p.width, scoreStride = RoundUp(p.keys, 16);
  const ScoreBand band = {1, scoreStride, p.keys, p.keys, 1 / std::sqrt(static_cast<float>(p.width))};
  ParallelRanges(p.batch * p.heads, 4 * p.keys * p.width, [&](size_t begin, size_t end) {
    const VectorOps& ops = Ops();
    Scratch<float> query(p.width), scores(scoreStride), mixed(p.width);
    for (size_t head = begin; head < end; head++) {
      const size_t start = (head / p.heads * p.capacity * p.keyHeads + head % p.heads / shared) * p.width;
      ops.dotLines(p.q.Load(head * p.width, p.width, query), p.width, p.k.At(start), p.k.type, stride, p.keys, scores);
      ops.softmaxBand(band, scores);
      ops.mixLines(scores, p.keys, p.v.At(start), p.v.type, stride, p.width, mixed);
      y.Commit(head * p.width, p.width, mixed);
    }
  });
}

void Attention(Call& call) {
  const Problem p(call);
  const View y = p.ReadQueries(call);
  if (y.count == 0) return;
  const auto isReady = [&](const View& view) {
    return view.type <= Type::kE5M2 && !NeedsRounding({view, 0, 0, Along::kSum, p.precision});
  };
  if (p.queries == 1 && isReady(p.q) && isReady(p.k) && isReady(p.v)) return AttendFromOneQuery(p, y);
  const size_t bands = p.BandsInGroup();
  ParallelWalk(p.Groups() * bands, [&](Tasks& tasks) {
    Group group(p);
    Scratch<Word> keyWords(group.KeysByWidthCapacity()), valueWords(group.KeysByWidthCapacity());
    Scratch<float> scores(group.bandRows * group.keyStride);
    RightBlock keys{}, values{};
    for (size_t task, packed = SIZE_MAX; tasks.Next(task);) {
      if (task / bands != packed) {
        group.MoveTo(packed = task / bands);
        keys = group.PackKeys(p.k, Along::kSum, keyWords), values = group.PackKeys(p.v, Along::kResult, valueWords);
      }
      const Group::Band band = group.BandAt(task % bands);
      group.Probabilities(band, keys, scores);
      group.Mix(scores, values, band, y);
    }
  });
}

// The gradient of k or v, summed band by band as [width, keys], which needs no transposition of the scores.
class KeyGradient {
 public:
  explicit KeyGradient(const Group& group)
      : group_(group),
        sums_(group.widthStride * group.keyStride),
        right_(RightCapacity(group.multiplier, group.p.keys, group.bandRows)) {
    Ops().fill(0, sums_, group.widthStride * group.keyStride);
  }

  void Add(const View& queries, const Group::Band& band, float* weights) const {
    const Group& g = group_;
    const RightBlock right =
        PackRight(g.multiplier, g.Scores(weights, Along::kResult), {0, band.keys}, {0, band.queries.count}, right_);
    g.Multiply(g.BandOf(queries, band, Along::kResult), right, g.p.width, band.keys, band.queries.count, sums_,
               g.keyStride, true);
  }

  void Store(const View& result) const {
    const Problem& p = group_.p;
    Scratch<float> rows(p.keys * p.width);
    Ops().transpose(reinterpret_cast<Word*>(+sums_), group_.keyStride, p.width, p.keys, reinterpret_cast<Word*>(+rows),
                    p.width);
    Ops().finish(
        {}, {rows, p.width, 0, 0, p.keys, p.width, result.At(group_.KeyStart()), result.type, p.keyHeads * p.width});
  }

 private:
  const Group& group_;
  Scratch<float> sums_;
  Scratch<Word> right_;
};

void AttentionGradient(Call& call) {
  const Problem p(call);
  const View dy = p.ReadQueries(call), dq = p.ReadQueries(call), dk = p.ReadKeys(call), dv = p.ReadKeys(call);
  Require(p.keys == p.capacity, "a partly filled cache has no gradient");
  ParallelFor(p.Groups(), [&](size_t index) {
    Group group(p);
    group.MoveTo(index);
    const size_t capacity = group.KeysByWidthCapacity(), bandSize = group.bandRows * group.keyStride;
    Scratch<Word> keyWords(capacity), valueWords(capacity), keyRowWords(capacity);
    Scratch<float> probabilities(bandSize), dScores(bandSize);
    const RightBlock keys = group.PackKeys(p.k, Along::kSum, keyWords),
                     values = group.PackKeys(p.v, Along::kSum, valueWords);
    const RightBlock keyRows = group.PackKeys(p.k, Along::kResult, keyRowWords);
    const KeyGradient keyGradient(group), valueGradient(group);
    for (size_t i = 0; i < p.BandsInGroup(); i++) {
      const Group::Band band = group.BandAt(i);
      group.Probabilities(band, keys, probabilities);
      group.Score(dy, band, values, dScores);
      Ops().softmaxBandGradient(group.LayoutOf(band), probabilities, dScores);
      group.Mix(dScores, keyRows, band, dq);
      keyGradient.Add(p.q, band, dScores);
      valueGradient.Add(dy, band, probabilities);
    }
    keyGradient.Store(dk);
    valueGradient.Store(dv);
  });
}

const Exports exports = {{"attention", Attention}, {"attentionGradient", AttentionGradient}};

}  // namespace
}  // namespace trencadis
