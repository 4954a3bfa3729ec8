// Attention on [batch, tokens, heads, width]. Scores exist for one band of queries at a time, so memory grows with
// the sequence and not with its square. The backward pass computes them again.
#include <cmath>

#include "core/threads.h"
#include "ops/attention_problem.h"

namespace trencadis {
namespace {

using Problem = AttentionProblem;

// A band's keys start at a multiple of this, which is a whole number of panels and of words on every path.
constexpr size_t kKeyAlign = 64;

const Multiplier& MultiplierOf(const Problem& p) {
  return p.precision == Type::kBfloat16 && activePath->bfloat16 ? *activePath->bfloat16 : *activePath->float32;
}

size_t BandRows(const Problem& p) {
  return MultiplierOf(p).rowAlign > 1 || p.mostQueries <= kMaxBandRows ? kMaxBandRows : 48;
}

// Sets the scores of padding to minus infinity. False if none of the `count` is left.
bool HideHoles(const int32_t* mask, float* scores, size_t count) {
  size_t hidden = 0;
  for (size_t key = 0; mask && key < count; key++) {
    if (mask[key] == 0) scores[key] = -INFINITY, hidden++;
  }
  return hidden < count;
}

// The work on one key head of one sequence, with the query heads that share it.
class Group {
 public:
  explicit Group(const Problem& problem)
      : p(problem),
        multiplier(MultiplierOf(p)),
        bandRows(BandRows(p)),
        keyStride(RoundUp(p.mostKeys, kKeyAlign) + 16),
        widthStride(RoundUp(p.width, 32)),
        left_(std::max(LeftCapacity(multiplier, bandRows, std::max(p.mostKeys, p.width)),
                       LeftCapacity(multiplier, p.width, bandRows))),
        rows_(bandRows * widthStride) {}

  void MoveTo(size_t index) { sequence = &p.sequences[index / p.keyHeads], keyHead_ = index % p.keyHeads; }

  size_t KeysByWidthCapacity() const {
    return std::max(RightCapacity(multiplier, p.mostKeys, p.width), RightCapacity(multiplier, p.width, p.mostKeys));
  }

  // Where one of the sequence's keys lies in a tensor shaped like k.
  size_t KeyAt(size_t key) const {
    return ((sequence->batchIndex * p.capacity + sequence->offset + key) * p.keyHeads + keyHead_) * p.width;
  }

  // Packs the used part of k or v for products that sum along its width, or with Along::kResult, along its tokens.
  RightBlock PackKeys(const View& view, Along along, Word* to) const {
    const Span tokens = {0, sequence->used.count}, width = {0, p.width};
    if (tokens.count == 0) return {};
    const Matrix matrix = {view, KeyAt(sequence->used.start), p.keyHeads * p.width, along, p.precision};
    return PackRight(multiplier, matrix, along == Along::kSum ? tokens : width, along == Along::kSum ? width : tokens,
                     to);
  }

  struct Band {
    // Where its first row lies in a tensor shaped like q.
    size_t start, head;
    // The keys, among the used ones, that any of the queries sees.
    Span queries, keys;
  };

  size_t Bands() const { return p.heads / p.keyHeads * CeilDiv(sequence->queries, bandRows); }

  Band BandAt(size_t index) const {
    const Sequence& s = *sequence;
    const size_t perHead = CeilDiv(s.queries, bandRows), head = keyHead_ * (p.heads / p.keyHeads) + index / perHead;
    const size_t query = index % perHead * bandRows, count = std::min(bandRows, s.queries - query);
    const size_t start = ((s.batchIndex * p.queries + s.offset + query) * p.heads + head) * p.width;
    const Span last = p.Visible(s, query + count - 1);
    const size_t firstKey = p.Visible(s, query).start / kKeyAlign * kKeyAlign;
    return {start, head, {query, count}, {firstKey, last.start + last.count - firstKey}};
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
    keys.words += band.keys.start / multiplier.panelWidth * keys.panelStride;
    Multiply(BandOf(queries, band, Along::kSum), keys, band.queries.count, band.keys.count, p.width, scores, keyStride,
             false);
  }

  ScoreBand LayoutOf(const Band& band) const {
    const Span first = p.Visible(*sequence, band.queries.start);
    const size_t end = first.count > 0 ? first.start + first.count - band.keys.start : band.keys.count;
    return {band.queries.count, keyStride, end, band.keys.count, p.scale};
  }

  void Probabilities(const Band& band, RightBlock keys, float* scores) const {
    Score(p.q, band, keys, scores);
    const ScoreBand layout = LayoutOf(band);
    bool seesNothing[kMaxBandRows];
    for (size_t i = 0; i < layout.rows; i++) {
      const Span visible = p.Visible(*sequence, band.queries.start + i);
      float* row = scores + i * keyStride;
      const size_t first = visible.start - band.keys.start, read = std::min(layout.firstVisible + i, layout.keys);
      std::fill(row, row + first, -INFINITY);
      std::fill(row + std::min(first + visible.count, read), row + read, -INFINITY);
      seesNothing[i] =
          !HideHoles(sequence->holes ? sequence->holes + visible.start : nullptr, row + first, visible.count);
    }
    Ops().softmaxBand(layout, scores);
    for (size_t i = 0; i < layout.rows; i++) {
      if (seesNothing[i]) Ops().fill(0, scores + i * keyStride, layout.keys);
    }
  }

  // A weight's index counts through [batch, heads, queries, keys], whatever is skipped.
  void Drop(const Band& band, float* weights) const {
    if (!p.Drops()) return;
    const Sequence& s = *sequence;
    const size_t query = (s.batchIndex * p.heads + band.head) * p.queries + s.offset + band.queries.start;
    const size_t key = s.offset + s.used.start + band.keys.start;
    const LayerOps& ops = Layers();
    for (size_t i = 0; i < band.queries.count; i++, weights += keyStride)
      ops.dropout(p.dropout, (query + i) * p.keys + key, weights, weights, band.keys.count);
  }

  // Stores weights · values as the band's rows of `result`.
  void Mix(float* weights, RightBlock values, const Band& band, const View& result) const {
    values.words += band.keys.start / ValuesPerWord(multiplier) * values.wordStride;
    Multiply(Scores(weights, Along::kSum), values, band.queries.count, p.width, band.keys.count, rows_, widthStride,
             false);
    Ops().finish({}, {rows_, widthStride, 0, 0, band.queries.count, p.width, result.At(band.start), result.type,
                      p.heads * p.width});
  }

  void Clear(const Band& band, const View& result) const {
    for (size_t i = 0; i < band.queries.count; i++)
      std::memset(result.At(band.start + i * p.heads * p.width), 0, p.width * SizeOf(result.type));
  }

  const Problem& p;
  const Multiplier& multiplier;
  const size_t bandRows, keyStride, widthStride;
  const Sequence* sequence = nullptr;

 private:
  size_t keyHead_ = 0;
  Scratch<Word> left_;
  Scratch<float> rows_;
};

// One new token: each key is read once by each head, so packing it would cost more than the product.
void AttendFromOneQuery(const Problem& p, const View& y) {
  const size_t shared = p.heads / p.keyHeads, stride = p.keyHeads * p.width, scoreStride = RoundUp(p.mostKeys, 16);
  ParallelRanges(p.batch * p.heads, 4 * p.mostKeys * p.width, [&](size_t begin, size_t end) {
    const VectorOps& ops = Ops();
    Scratch<float> query(p.width), scores(scoreStride), mixed(p.width);
    for (size_t head = begin; head < end; head++) {
      const Sequence& s = p.sequences[head / p.heads];
      const size_t keys = s.used.count, token = s.batchIndex * p.capacity + s.used.start;
      const size_t start = (token * p.keyHeads + head % p.heads / shared) * p.width;
      if (keys == 0) {
        ops.fill(0, mixed, p.width);
      } else {
        ops.dotLines(p.q.Load(head * p.width, p.width, query), p.width, p.k.At(start), p.k.type, stride, keys, scores);
        HideHoles(s.holes, scores, keys);
        ops.softmaxBand({1, scoreStride, keys, keys, p.scale}, scores);
        ops.mixLines(scores, keys, p.v.At(start), p.v.type, stride, p.width, mixed);
      }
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
  if (p.queries == 1 && !p.Drops() && isReady(p.q) && isReady(p.k) && isReady(p.v)) return AttendFromOneQuery(p, y);
  const size_t bands = p.heads / p.keyHeads * CeilDiv(p.mostQueries, BandRows(p));
  ParallelWalk(p.sequences.size() * p.keyHeads * bands, [&](Tasks& tasks) {
    Group group(p);
    Scratch<Word> keyWords(group.KeysByWidthCapacity()), valueWords(group.KeysByWidthCapacity());
    Scratch<float> scores(group.bandRows * group.keyStride);
    RightBlock keys{}, values{};
    for (size_t task, packed = SIZE_MAX; tasks.Next(task);) {
      group.MoveTo(task / bands);
      if (task % bands >= group.Bands()) continue;
      if (task / bands != packed) {
        keys = group.PackKeys(p.k, Along::kSum, keyWords), values = group.PackKeys(p.v, Along::kResult, valueWords);
        packed = task / bands;
      }
      const Group::Band band = group.BandAt(task % bands);
      if (band.keys.count == 0) {
        group.Clear(band, y);
        continue;
      }
      group.Probabilities(band, keys, scores);
      group.Drop(band, scores);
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
        right_(RightCapacity(group.multiplier, group.p.mostKeys, group.bandRows)) {
    Ops().fill(0, sums_, group.widthStride * group.keyStride);
  }

  void Add(const View& queries, const Group::Band& band, float* weights) const {
    const Group& g = group_;
    const size_t keys = band.keys.count, depth = band.queries.count;
    const RightBlock right = PackRight(g.multiplier, g.Scores(weights, Along::kResult), {0, keys}, {0, depth}, right_);
    g.Multiply(g.BandOf(queries, band, Along::kResult), right, g.p.width, keys, depth, sums_ + band.keys.start,
               g.keyStride, true);
  }

  void Store(const View& result) const {
    const Problem& p = group_.p;
    const Sequence& s = *group_.sequence;
    Scratch<float> rows(s.keys * p.width);
    if (s.used.count < s.keys) Ops().fill(0, rows, s.keys * p.width);
    Ops().transpose(reinterpret_cast<Word*>(+sums_), group_.keyStride, p.width, s.used.count,
                    reinterpret_cast<Word*>(rows + s.used.start * p.width), p.width);
    Ops().finish({},
                 {rows, p.width, 0, 0, s.keys, p.width, result.At(group_.KeyAt(0)), result.type, p.keyHeads * p.width});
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
  ParallelFor(p.sequences.size() * p.keyHeads, [&](size_t index) {
    Group group(p);
    group.MoveTo(index);
    const size_t capacity = group.KeysByWidthCapacity(), bandSize = group.bandRows * group.keyStride;
    Scratch<Word> keyWords(capacity), valueWords(capacity), keyRowWords(capacity);
    Scratch<float> probabilities(bandSize), dScores(bandSize);
    const RightBlock keys = group.PackKeys(p.k, Along::kSum, keyWords),
                     values = group.PackKeys(p.v, Along::kSum, valueWords);
    const RightBlock keyRows = group.PackKeys(p.k, Along::kResult, keyRowWords);
    const KeyGradient keyGradient(group), valueGradient(group);
    for (size_t i = 0; i < group.Bands(); i++) {
      const Group::Band band = group.BandAt(i);
      if (band.keys.count == 0) {
        group.Clear(band, dq);
        continue;
      }
      group.Probabilities(band, keys, probabilities);
      group.Score(dy, band, values, dScores);
      group.Drop(band, dScores);
      Ops().softmaxBandGradient(group.LayoutOf(band), probabilities, dScores);
      group.Mix(dScores, keyRows, band, dq);
      keyGradient.Add(p.q, band, dScores);
      group.Drop(band, probabilities);
      valueGradient.Add(dy, band, probabilities);
    }
    keyGradient.Store(dk);
    valueGradient.Store(dv);
  });
}

const Exports exports = {{"attention", Attention}, {"attentionGradient", AttentionGradient}};

}  // namespace
}  // namespace trencadis
