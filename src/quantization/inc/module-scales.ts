/** The scales of one module, in the order that INC keeps them. */
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { amaxOf, roundTo, type Numerics, type Scale } from "./numerics.js";
import { methodFor, type ScaleMethod } from "./scale-methods.js";
import { scaleFor, weightScale } from "./scales.js";
import type { Measurement, ModuleScales } from "./stats-files.js";
import { weightOf, type Target } from "./targets.js";

export const largest = (values: number[]): number => values.reduce((a, b) => Math.max(a, b), 0);

export const methodOf = (config: FP8Config, { name, types }: Target): ScaleMethod =>
  methodFor(config.methods, name, types);

export function weightScaleOf(target: Target, method: ScaleMethod, numerics: Numerics): Scale | undefined {
  const weight = weightOf(target);
  if (weight && !Number.isFinite(amaxOf(weight)[0])) {
    throw new UsageError(
      `The weight of "${target.name}" holds NaN or infinity, which no scale fits. Check the weights.`,
    );
  }
  return weight && weightScale(weight, target.patch.outputAxis ?? 0, method.weight, numerics);
}

/** Without a measurement, the method must have fixed or dynamic activation scales. */
export function moduleScales(
  target: Target,
  method: ScaleMethod,
  numerics: Numerics,
  measured?: Measurement,
): ModuleScales {
  const activation = (amax: number[] = []) => scaleFor(largest(amax), method.activation, numerics);
  const input = (index: number) => activation(measured?.inputs[index]);
  const output = (index: number) => activation(measured?.outputs[index]);
  const outputScale = (scale: Scale, factor: number) => {
    // The product of two tiny scales can underflow, and a scale may not be zero.
    const times = (value: number) => roundTo(numerics.high, value * factor) || 2 ** -126;
    return typeof scale === "number" ? times(scale) : scale.map(times);
  };
  switch (target.patch.kind) {
    case "linear": {
      const weight = weightScaleOf(target, method, numerics) as Scale;
      const inputChannels = weightOf(target)?.shape.at(target.patch.outputAxis === -1 ? -2 : 1);
      return { inputs: [input(0)], outputs: [outputScale(weight, input(0))], weight, inputChannels };
    }
    case "matmul":
      return { inputs: [input(0), input(1)], outputs: [outputScale(input(0), input(1))] };
    case "kv_cache":
      return { inputs: [input(0)], outputs: [input(0)] };
    case "softmax":
      return { inputs: [], outputs: [output(0)] };
    case "fused_sdpa":
      return { inputs: [input(0), input(1), input(2), output(1)], outputs: [output(0)] };
  }
}
