// The vector loops of dropout, batch normalization, depthwise convolution, pooling, recurrent cells and losses.
#pragma once

#include "core/types.h"

namespace trencadis {

// A value is kept, times `factor`, where the hash of the seed and of its index reaches the threshold.
struct DropoutMask {
  uint32_t seed[2], threshold;
  float factor;
};

// In the order of ACTIVATION_CODES in src/backend/addon.ts. Each one's slope follows from its result.
enum class Activation { kLinear, kRelu, kRelu6, kSigmoid, kHardSigmoid, kTanh, kCount };

// Contiguous rows of channels, all float32 or all bfloat16. The float arrays beside it hold a value for each channel.
struct ChannelBlock {
  size_t rows, channels;
  bool isBfloat16;
};

// activation((x - mean) * scale + bias), with a value of each array for each channel.
struct ChannelMap {
  const float *mean, *scale, *bias;
  Activation activation;
};

// The gradient dy of a channel map's result y. A null y is computed again from x, which is cheaper than reading it.
struct MapGradient {
  const void *x, *y, *dy;
};

// One tap of a depthwise filter: where its weights are, and its input relative to that of the pixel.
struct Tap {
  size_t weights, source;
};

// Pixels that have the same taps. The steps lead from one pixel to the next.
struct PixelRun {
  size_t pixels, channels, sourceStep, targetStep;
  const Tap* taps;
  size_t tapCount;
};

// The part of a pooling window that lies inside the image.
struct PoolWindow {
  size_t rows, columns, rowStride, channels;
};

struct Cell {
  size_t units;
  Activation activation, gateActivation;
};

// The first losses of SCORES in src/backend/addon.ts: those that add up a term for each value.
enum class Term {
  kSquaredError,
  kAbsoluteError,
  kPercentageError,
  kSquaredLogarithmicError,
  kSquaredHinge,
  kHinge,
  kLogCosh,
  kBinaryCrossEntropy,
  kPoisson,
  kBinaryAccuracy,
  kDivergence,
  kCount
};

// An output may be the same run as an input.
struct LayerOps {
  // `first` is the index of x[0] in its tensor.
  void (*dropout)(const DropoutMask& mask, size_t first, const float* x, float* y, size_t n);

  void (*activationGradient)(Activation activation, const float* y, const float* dy, float* dx, size_t n);

  // Adds up x - center, and its square.
  void (*addDeviations)(ChannelBlock block, const void* x, const float* center, float* sums, float* squares);
  // The residual, unless it is null, is added before the activation.
  void (*scaleChannels)(ChannelBlock block, const ChannelMap& map, const void* x, const void* residual, void* y);
  // For the gradient g from before the activation, adds up g and g * (x - mean). Writes g to `kept` if that is given.
  void (*addChannelGradients)(ChannelBlock block, const ChannelMap& map, const MapGradient& from, void* kept,
                              float* sums, float* products);
  // dx = g * scale + (x - mean) * slope + shift.
  void (*channelInputGradient)(ChannelBlock block, const ChannelMap& map, const MapGradient& from, const float* slope,
                               const float* shift, void* dx);

  void (*sumTaps)(const PixelRun& run, const float* source, const float* filter, float* target);
  // Adds to dFilter.
  void (*addTapGradients)(const PixelRun& run, const float* source, const float* dTarget, float* dFilter);

  // The maximum skips NaN, as tfjs's does. The gradients add to dx, and of equal maxima the first gets it.
  void (*maxPool)(const PoolWindow& window, const float* x, float* y);
  void (*maxPoolGradient)(const PoolWindow& window, const float* x, const float* dy, float* dx);
  void (*averagePool)(const PoolWindow& window, const float* x, float* y);
  void (*averagePoolGradient)(const PoolWindow& window, const float* dy, float* dx);

  // One sequence's step. The gates come from x, the input's part, plus `sums`, the state's part.
  void (*activateSum)(Activation activation, const float* x, const float* sums, float* y, size_t n);
  void (*lstm)(const Cell& cell, const float* x, const float* sums, float* gates, float* c, float* h);
  // Takes the c from before the step, and turns dc into the gradient of that.
  void (*lstmGradient)(const Cell& cell, const float* gates, const float* c, const float* dh, float* dc, float* dGates);
  // With the update and reset gates in place, adds the candidate to the gates and mixes the new state.
  void (*gru)(const Cell& cell, const float* x, const float* sums, const float* previous, float* gates, float* h);
  // Writes the gradients of the update gate and the candidate, and turns dh into the direct one of `previous`.
  void (*gruGradient)(const Cell& cell, const float* gates, const float* previous, float* dh, float* dGates);
  // From the gradient of reset * previous, writes that of the reset gate and adds to dh.
  void (*gruResetGradient)(const Cell& cell, const float* gates, const float* previous, const float* dReset, float* dh,
                           float* dGates);

  // Each value's term, or its slope with respect to the prediction.
  void (*lossTerms)(Term term, bool isSlope, float eps, const float* targets, const float* predictions, float* y,
                    size_t n);
};

// Those of the active path.
const LayerOps& Layers();

}  // namespace trencadis
