// The cells of tf.layers. An LSTM's gates are input, forget, candidate and output; a GRU's update, reset and candidate.
#pragma once

#include "isa/activations.h"

namespace trencadis {
namespace {

void ActivateSum(Activation activation, const float* x, const float* sums, float* y, size_t n) {
  ForEachVector(n, [=](size_t i, auto part) {
    Store(y + i, Activate(activation, Load(x + i, part) + Load(sums + i, part)), part);
  });
}

void Lstm(const Cell& given, const float* x, const float* sums, float* gates, float* c, float* h) {
  const Cell cell = given;
  const size_t n = cell.units;
  ActivateSum(cell.gateActivation, x, sums, gates, 2 * n);
  ActivateSum(cell.activation, x + 2 * n, sums + 2 * n, gates + 2 * n, n);
  ActivateSum(cell.gateActivation, x + 3 * n, sums + 3 * n, gates + 3 * n, n);
  ForEachVector(n, [=](size_t i, auto part) {
    const auto gate = [=](size_t index) { return Load(gates + index * n + i, part); };
    const Floats next = gate(1) * Load(c + i, part) + gate(0) * gate(2);
    Store(c + i, next, part);
    Store(h + i, gate(3) * Activate(cell.activation, next), part);
  });
}

// Gradients fade along a sequence into subnormals, which some CPUs are very slow on.
INLINE Floats Unfaded(Floats x) { return Abs(x) < 0x1p-100f ? Floats{} : x; }

void LstmGradient(const Cell& given, const float* gates, const float* c, const float* dh, float* dc, float* dGates) {
  const Cell cell = given;
  const size_t n = cell.units;
  ForEachVector(n, [=](size_t i, auto part) {
    const auto gate = [=](size_t index) { return Load(gates + index * n + i, part); };
    const Floats input = gate(0), forget = gate(1), candidate = gate(2), output = gate(3);
    const Floats before = Load(c + i, part), shown = Activate(cell.activation, forget * before + input * candidate);
    const Floats dShown = Unfaded(Load(dh + i, part));
    const Floats dNext = Unfaded(Load(dc + i, part) + Backward(cell.activation, shown, dShown * output));
    Store(dGates + i, Backward(cell.gateActivation, input, dNext * candidate), part);
    Store(dGates + n + i, Backward(cell.gateActivation, forget, dNext * before), part);
    Store(dGates + 2 * n + i, Backward(cell.activation, candidate, dNext * input), part);
    Store(dGates + 3 * n + i, Backward(cell.gateActivation, output, dShown * shown), part);
    Store(dc + i, dNext * forget, part);
  });
}

void Gru(const Cell& cell, const float* x, const float* sums, const float* previous, float* gates, float* h) {
  const size_t n = cell.units;
  ActivateSum(cell.activation, x + 2 * n, sums, gates + 2 * n, n);
  ForEachVector(n, [=](size_t i, auto part) {
    const Floats update = Load(gates + i, part);
    Store(h + i, update * Load(previous + i, part) + (1.0f - update) * Load(gates + 2 * n + i, part), part);
  });
}

void GruGradient(const Cell& given, const float* gates, const float* previous, float* dh, float* dGates) {
  const Cell cell = given;
  const size_t n = cell.units;
  ForEachVector(n, [=](size_t i, auto part) {
    const Floats update = Load(gates + i, part), candidate = Load(gates + 2 * n + i, part);
    const Floats gradient = Unfaded(Load(dh + i, part));
    Store(dGates + i, Backward(cell.gateActivation, update, gradient * (Load(previous + i, part) - candidate)), part);
    Store(dGates + 2 * n + i, Backward(cell.activation, candidate, gradient * (1.0f - update)), part);
    Store(dh + i, gradient * update, part);
  });
}

void GruResetGradient(const Cell& given, const float* gates, const float* previous, const float* dReset, float* dh,
                      float* dGates) {
  const Cell cell = given;
  const size_t n = cell.units;
  ForEachVector(n, [=](size_t i, auto part) {
    const Floats reset = Load(gates + n + i, part), gradient = Load(dReset + i, part);
    Store(dGates + n + i, Backward(cell.gateActivation, reset, gradient * Load(previous + i, part)), part);
    Store(dh + i, Load(dh + i, part) + gradient * reset, part);
  });
}

}  // namespace
}  // namespace trencadis
