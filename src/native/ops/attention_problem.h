// The arguments of attention, and which keys each query sees.
#pragma once

#include "ops/dropout.h"
#include "ops/products.h"

namespace trencadis {

// One sequence of a batch, or of several that are packed end to end.
struct Sequence {
  size_t batchIndex;
  // Where its tokens start along the token axis of q and of k, and how many there are.
  size_t offset, queries, keys;
  // The keys that are worth reading: padding at either end and keys before every window are left out.
  Span used;
  // Null if there is no padding between the used keys. It starts at the first of them.
  const int32_t* holes;
};

struct AttentionProblem {
  size_t batch, queries, keys, heads, keyHeads, width;
  // The tokens that k and v have room for, of which the first `keys` count.
  size_t capacity;
  // 0 for none.
  size_t window;
  bool isCausal;
  Type precision;
  float scale;
  DropoutMask dropout;
  View q, k, v;
  std::vector<Sequence> sequences;
  size_t mostQueries = 0, mostKeys = 1;

  explicit AttentionProblem(Call& call) {
    const std::vector<size_t> sizes = call.Sizes(8);
    batch = sizes[0], queries = sizes[1], keys = sizes[2], heads = sizes[3], keyHeads = sizes[4], width = sizes[5];
    capacity = sizes[6], window = sizes[7];
    Require(keys <= capacity, "there are fewer keys than their count");
    isCausal = call.Flag(), precision = ReadPrecision(call), scale = call.Float();
    Require(scale > 0, "the scale must be positive");
    Require(keyHeads > 0 && heads > 0 && heads % keyHeads == 0, "the key heads must divide the query heads");
    Require(width > 0 && keys > 0 && (!isCausal || keys >= queries), "every query needs a key");
    const std::vector<size_t> packed = call.Sizes();
    dropout = ReadDropout(call);
    const View mask = call.OptionalBuffer();
    q = ReadQueries(call), k = ReadKeys(call), v = ReadKeys(call);
    const size_t maskWidth = mask.count == batch * capacity ? capacity : keys;
    if (mask) mask.Sized({batch, maskWidth}).Typed(Type::kInt32);
    const auto maskAt = [&](size_t start) { return mask ? mask.Integers() + start : nullptr; };

    for (size_t i = 0; packed.empty() && i < batch; i++) Add({i, 0, queries, keys, {}, maskAt(i * maskWidth)});
    size_t total = 0;
    for (size_t length : packed) {
      Require(batch == 1 && queries == keys && length > 0 && length <= keys - total, "the packed lengths do not fit");
      Add({0, total, length, length, {}, maskAt(total)});
      total += length;
    }
    Require(packed.empty() || total == keys, "the packed lengths do not fit");
  }

  View ReadQueries(Call& call) const { return call.Buffer().Sized({batch, queries, heads, width}); }
  View ReadKeys(Call& call) const { return call.Buffer().Sized({batch, capacity, keyHeads, width}); }
  bool Drops() const { return dropout.threshold > 0; }

  // The keys from the first to the last that a query may see, counted from the first used one.
  Span Visible(const Sequence& s, size_t query) const {
    const auto count = static_cast<ptrdiff_t>(s.used.count), reach = static_cast<ptrdiff_t>(window);
    const auto position = static_cast<ptrdiff_t>(query + s.keys - s.queries - s.used.start);
    const ptrdiff_t first = std::clamp<ptrdiff_t>(window ? position - reach + 1 : 0, 0, count);
    const ptrdiff_t end = std::clamp(isCausal ? position + 1 : (window ? position + reach : count), first, count);
    return {static_cast<size_t>(first), static_cast<size_t>(end - first)};
  }

 private:
  // `holes` comes as the sequence's whole mask.
  void Add(Sequence s) {
    const int32_t* mask = s.holes;
    s.used = {0, s.keys};
    size_t first = Visible(s, 0).start, end = s.keys;
    while (mask && first < end && mask[first] == 0) first++;
    while (mask && first < end && mask[end - 1] == 0) end--;
    s.used = {first, end - first};
    s.holes = mask && std::find(mask + first, mask + end, 0) != mask + end ? mask + first : nullptr;
    sequences.push_back(s);
    mostQueries = std::max(mostQueries, s.queries), mostKeys = std::max(mostKeys, s.used.count);
  }
};

}  // namespace trencadis
