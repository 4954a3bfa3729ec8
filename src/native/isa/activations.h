#pragma once

#include "isa/layer_table.h"
#include "isa/math.h"

namespace trencadis {
namespace {

template <class Part>
INLINE void AddTo(float* sums, Floats v, Part part) {
  Store(sums, Load(sums, part) + v, part);
}

INLINE Floats Rectify(Activation activation, Floats x) {
  if (activation == Activation::kLinear) return x;
  return activation == Activation::kRelu ? AtLeast(x, 0) : AtMost(AtLeast(x, 0), 6);
}

INLINE Floats Activate(Activation activation, Floats x) {
  if (activation == Activation::kSigmoid) return Sigmoid(x);
  if (activation == Activation::kTanh) return Tanh(x);
  if (activation == Activation::kHardSigmoid) return AtMost(AtLeast(x * 0.2f + 0.5f, 0), 1);
  return Rectify(activation, x);
}

// The gradient before an activation whose result was y.
INLINE Floats Backward(Activation activation, Floats y, Floats dy) {
  if (activation == Activation::kRelu) return y <= 0.0f ? Floats{} : dy;
  if (activation == Activation::kRelu6) return y <= 0.0f ? Floats{} : (y >= 6.0f ? Floats{} : dy);
  if (activation == Activation::kSigmoid) return dy * y * (1.0f - y);
  if (activation == Activation::kTanh) return dy * (1.0f - y * y);
  if (activation == Activation::kHardSigmoid) return y <= 0.0f ? Floats{} : (y >= 1.0f ? Floats{} : dy * 0.2f);
  return dy;
}

void ActivationGradient(Activation activation, const float* y, const float* dy, float* dx, size_t n) {
  const auto run = [=](Activation known) __attribute__((always_inline)) {
    ForEachVector(n, [=](size_t i, auto part) __attribute__((always_inline)) {
      Store(dx + i, Backward(known, Load(y + i, part), Load(dy + i, part)), part);
    });
  };
  // The commonest get loops without branches.
  if (activation == Activation::kRelu) return run(Activation::kRelu);
  if (activation == Activation::kRelu6) return run(Activation::kRelu6);
  run(activation);
}

}  // namespace
}  // namespace trencadis
