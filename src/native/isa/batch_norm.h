// The passes of batch normalization. They are bound by memory, so they read and write bfloat16 as it is stored.
#pragma once

#include "isa/activations.h"
#include "isa/bfloat16.h"

namespace trencadis {
namespace {

struct AsFloat32 {
  template <class Part>
  INLINE Floats Read(const void* x, size_t at, Part part) {
    return Load(static_cast<const float*>(x) + at, part);
  }
  template <class Part>
  INLINE void Write(void* y, size_t at, Floats v, Part part) {
    Store(static_cast<float*>(y) + at, v, part);
  }
  template <class Part>
  INLINE void WriteExact(void* y, size_t at, Floats v, Part part) {
    Write(y, at, v, part);
  }
};

struct AsBfloat16 {
  template <class Part>
  INLINE Floats Read(const void* x, size_t at, Part part) {
    return (Floats)(Extend(LoadAs<Shorts>(static_cast<const uint16_t*>(x) + at, part)) << 16);
  }
  template <class Part>
  INLINE void Write(void* y, size_t at, Floats v, Part part) {
    WriteExact(y, at, (Floats)RoundToBfloat16(v), part);
  }
  // For values that need no rounding.
  template <class Part>
  INLINE void WriteExact(void* y, size_t at, Floats v, Part part) {
    Store(static_cast<uint16_t*>(y) + at, ToShorts((Bits)v >> 16), part);
  }
};

// Runs body(storage, first channel, part) for each vector of channels.
template <class Body>
INLINE void ForEachColumn(ChannelBlock block, Body body) {
  if (block.isBfloat16) return ForEachVector(block.channels, [=](size_t c, auto part) { body(AsBfloat16{}, c, part); });
  ForEachVector(block.channels, [=](size_t c, auto part) { body(AsFloat32{}, c, part); });
}

void AddDeviations(ChannelBlock block, const void* x, const float* center, float* sums, float* squares) {
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const Floats middle = Load(center + c, part);
    Floats sum{}, square{};
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats deviation = storage.Read(x, at, part) - middle;
      sum += deviation, square += deviation * deviation;
    }
    AddTo(sums + c, sum, part), AddTo(squares + c, square, part);
  });
}

// A channel map for one vector of channels. Its activation is linear or a rectifier.
struct ColumnMap {
  Floats mean, scale, bias;
  float low, high;
  bool isRectified;

  template <class Part>
  ColumnMap(const ChannelMap& map, size_t c, Part part)
      : mean(Load(map.mean + c, part)),
        scale(Load(map.scale + c, part)),
        bias(Load(map.bias + c, part)),
        low(map.activation == Activation::kLinear ? -kInfinity : 0),
        high(map.activation == Activation::kRelu6 ? 6 : kInfinity),
        isRectified(map.activation != Activation::kLinear) {}
};

void ScaleChannels(ChannelBlock block, const ChannelMap& channels, const void* x, const void* residual, void* y) {
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const ColumnMap map(channels, c, part);
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      Floats v = (storage.Read(x, at, part) - map.mean) * map.scale + map.bias;
      if (residual) v += storage.Read(residual, at, part);
      storage.Write(y, at, AtMost(AtLeast(v, map.low), map.high), part);
    }
  });
}

template <class Storage, class Part>
INLINE Floats InnerGradient(Storage storage, const ColumnMap& map, MapGradient from, Floats deviation, size_t at,
                            Part part) {
  const Floats dy = storage.Read(from.dy, at, part);
  if (!map.isRectified) return dy;
  const Floats y = from.y ? storage.Read(from.y, at, part) : deviation * map.scale + map.bias;
  return y <= 0.0f ? Floats{} : (y >= map.high ? Floats{} : dy);
}

void AddChannelGradients(ChannelBlock block, const ChannelMap& channels, const MapGradient& given, void* kept,
                         float* sums, float* products) {
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const ColumnMap map(channels, c, part);
    const MapGradient from = given;
    Floats sum{}, product{};
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats deviation = storage.Read(from.x, at, part) - map.mean;
      const Floats gradient = InnerGradient(storage, map, from, deviation, at, part);
      sum += gradient, product += gradient * deviation;
      if (kept) storage.WriteExact(kept, at, gradient, part);
    }
    AddTo(sums + c, sum, part), AddTo(products + c, product, part);
  });
}

void ChannelInputGradient(ChannelBlock block, const ChannelMap& channels, const MapGradient& given, const float* slope,
                          const float* shift, void* dx) {
  ForEachColumn(block, [=](auto storage, size_t c, auto part) {
    const ColumnMap map(channels, c, part);
    const MapGradient from = given;
    const Floats factor = Load(slope + c, part), offset = Load(shift + c, part);
    for (size_t at = c; at < block.rows * block.channels; at += block.channels) {
      const Floats deviation = storage.Read(from.x, at, part) - map.mean;
      const Floats gradient = InnerGradient(storage, map, from, deviation, at, part);
      storage.Write(dx, at, gradient * map.scale + (deviation * factor + offset), part);
    }
  });
}

}  // namespace
}  // namespace trencadis
