/** Gives modules their FP8 form, once their scales are known. */
import * as tf from "@tensorflow/tfjs";
import { withoutGradients } from "../../backend/engine-hook.js";
import { undoChange, type Undo } from "../../nn/changes.js";
import { Module } from "../../nn/index.js";
import { inLayoutOf, isLinear } from "../../nn/linear-layers.js";
import { reciprocalsOf } from "../tensors/float8-cast.js";
import { Float8Tensor, type Float8Activations } from "../tensors/float8-tensor.js";
import { obstacleOf, setPlainWeight, setQuantizedWeight } from "../tensors/layers.js";
import { buildQuantized } from "../tensors/quantized-tensor.js";
import type { FP8Config } from "./config.js";
import { methodOf } from "./module-scales.js";
import { amaxOf, isPowerOfTwo, listOf, throughFp8, type Numerics, type Scale } from "./numerics.js";
import { KINDS } from "./patched-modules.js";
import type { ScaleRule } from "./scale-methods.js";
import { scaleFor } from "./scales.js";
import type { ModuleScales } from "./stats-files.js";
import { patchForward, runPatched, weightOf, type Forward, type Points, type Target } from "./targets.js";

const reciprocalOf = ({ high }: Numerics) => (high === "float32" ? undefined : high);

function dynamicCast({ granularity, backoff, rounding_method }: ScaleRule): Float8Activations {
  const powerOfTwo = rounding_method === "POW2";
  return { scaling: "dynamic", granularity: granularity === "PCS" ? "row" : "tensor", backoff, powerOfTwo };
}

/** The reciprocal of a power of two is exact, so its file need not say how that is rounded. */
function staticCast({ inputs }: ModuleScales, numerics: Numerics): Float8Activations {
  const [scale, reciprocal] = [inputs[0] as number, reciprocalOf(numerics)];
  return { scaling: "static", scale, ...(reciprocal && !isPowerOfTwo(scale) && { reciprocal }) };
}

/** Under `use_qdq`, INC inverts the rounded reciprocal and rounds again. It divides by that, and multiplies by it after. */
function qdqCast({ inputs }: ModuleScales, { high }: Numerics): Float8Activations {
  const [scale] = reciprocalsOf(reciprocalsOf(listOf(inputs[0]), high), high);
  return { scaling: "static", scale };
}

/** A linear or dense layer's weight at one byte a value, along with how its input is cast. */
export function float8Weight(
  target: Target,
  scales: ModuleScales,
  numerics: Numerics,
  activations = staticCast(scales, numerics),
): Float8Tensor {
  const weight = weightOf(target) as tf.Variable;
  const { fp8: storage, max } = numerics;
  const options = { storage, max, scale: scales.weight, reciprocal: reciprocalOf(numerics), activations };
  return buildQuantized(() => Float8Tensor.from(inLayoutOf(target.part, weight), options));
}

/** Whether it is a plain linear or dense layer, for which the user has registered no forward pass. */
export function takesFloat8Weight({ part, patch }: Target): boolean {
  return isLinear(part) && patch.kind === "linear" && !patch.forward && !obstacleOf(part);
}

/** Scales from this batch. Per-channel ones follow the rows of a left operand and the columns of a right one. */
function roundDynamically(x: tf.Tensor, isRight: boolean, rule: ScaleRule, numerics: Numerics): tf.Tensor {
  if (rule.granularity === "PTS") return throughFp8(x, scaleFor(amaxOf(x)[0], rule, numerics), numerics);
  if (isRight && x.rank > 1) {
    const swap = [...x.shape.keys()].with(-1, x.rank - 2).with(-2, x.rank - 1);
    return tf.transpose(roundDynamically(tf.transpose(x, swap), false, rule, numerics), swap);
  }
  const rows = tf.reshape(x, [-1, x.shape[x.rank - 1]]);
  const scales = amaxOf(rows, 0).map((amax) => scaleFor(amax, rule, numerics));
  return tf.reshape(throughFp8(rows, scales, numerics), x.shape);
}

function pointsOf(
  { patch }: Target,
  { inputs, outputs }: ModuleScales,
  numerics: Numerics,
  dynamic?: ScaleRule,
): Points {
  const round = (x: tf.Tensor, scale?: Scale) => (scale === undefined ? x : throughFp8(x, scale, numerics));
  return {
    input: (index, x) => (dynamic ? roundDynamically(x, index === 1, dynamic, numerics) : round(x, inputs[index])),
    output: (index, y) => (KINDS[patch.kind].outputs > 0 ? round(y, outputs[index]) : y),
    quantized: { numerics, inputScales: inputs as number[] },
  };
}

const roundedWeight = (target: Target, scales: ModuleScales, numerics: Numerics) =>
  withoutGradients(() =>
    throughFp8(weightOf(target) as tf.Variable, scales.weight as Scale, numerics, target.patch.outputAxis),
  );

function whileHolding(variable: tf.Variable, value: tf.Tensor, work: () => tf.Tensor): tf.Tensor {
  const kept = withoutGradients(() => tf.clone(variable));
  variable.assign(value);
  try {
    return work();
  } finally {
    variable.assign(kept);
  }
}

/** The module's output in FP8, while its weight keeps its values. */
export function runRounded(
  target: Target,
  scales: ModuleScales,
  numerics: Numerics,
  original: Forward,
  args: unknown[],
) {
  const weight = weightOf(target) as tf.Variable;
  const run = () => runPatched(target, pointsOf(target, scales, numerics), original, args);
  return whileHolding(weight, roundedWeight(target, scales, numerics), run);
}

/** Quantizes a module that has a weight, in a way that can be undone. */
export function quantizeForTrial(target: Target, scales: ModuleScales, numerics: Numerics): Undo {
  const { part } = target;
  if (!(part instanceof Module) || !takesFloat8Weight(target)) {
    return patchForward(target, (original, args) => runRounded(target, scales, numerics, original, args));
  }
  const [plain, quantized] = [weightOf(target) as tf.Variable, float8Weight(target, scales, numerics)];
  setQuantizedWeight(part, quantized);
  return () => (setPlainWeight(part, plain), quantized.dispose());
}

/** `holders` counts the fields that hold each variable. A weight is freed when its last holder has an FP8 one. */
export function quantizeTarget(
  target: Target,
  scales: ModuleScales,
  { config, numerics, holders }: { config: FP8Config; numerics: Numerics; holders: Map<tf.Variable, number> },
): void {
  const { fake_quant, use_qdq, dynamic_quantization } = config.settings;
  const dynamic = dynamic_quantization ? methodOf(config, target).activation : undefined;
  const weight = weightOf(target);
  const others = weight ? (holders.get(weight) ?? 1) - 1 : 0;
  undoChange(target.part, "fp8");
  if (weight && !fake_quant && takesFloat8Weight(target)) {
    const activations = dynamic ? dynamicCast(dynamic) : (use_qdq ? qdqCast : staticCast)(scales, numerics);
    const quantized = float8Weight(target, scales, numerics, activations);
    if (use_qdq) quantized.kernelPreference = "reference";
    setQuantizedWeight(target.part, quantized);
    holders.set(weight, others);
    if (others === 0) weight.dispose();
    return;
  }
  const points = pointsOf(target, scales, numerics, dynamic);
  const rounded = () => roundedWeight(target, scales, numerics);
  // A weight that still trains, or that another module shares, keeps its values and is rounded for each call.
  const intact = fake_quant || others > 0 ? weight : undefined;
  if (weight && !intact) tf.tidy(() => weight.assign(rounded()));
  patchForward(target, (original, args) => {
    const run = () => runPatched(target, points, original, args);
    return intact ? whileHolding(intact, rounded(), run) : run();
  });
}
