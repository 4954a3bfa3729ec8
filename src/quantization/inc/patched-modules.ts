/** Which classes can be measured and quantized, and how. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { denseParts, stockLayerPrototype, variableOf } from "../../backend/layers-internals.js";
import { hasChange, type Part } from "../../nn/changes.js";
import { Conv2d, KVCache, Matmul, Module, ScaledDotProductAttention, Softmax } from "../../nn/index.js";
import type { AttentionOptions, TokenBuffer } from "../../nn/index.js";
import { isLinear, isPlainLinear, plainWeightOf, weightFieldOf } from "../../nn/linear-layers.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { attendInSteps, largestProbability } from "./attention.js";
import { fromFp8, toFp8, type Numerics } from "./numerics.js";

/** How many tensors of each kind of module are measured. Outputs count only where they are always measured. */
export const KINDS = {
  linear: { inputs: 1, outputs: 0 },
  matmul: { inputs: 2, outputs: 0 },
  kv_cache: { inputs: 1, outputs: 0 },
  softmax: { inputs: 1, outputs: 1 },
  fused_sdpa: { inputs: 3, outputs: 2 },
};

export type ModuleKind = keyof typeof KINDS;

/** What a patched forward pass works with. The same code serves measuring and quantizing. */
export interface PatchedCall<Target = Part> {
  module: Target;
  /** The module's own forward pass. Once quantized, it finds its weight rounded to FP8. */
  original(...args: unknown[]): tf.Tensor;
  /** Measures a tensor and returns it, or returns it rounded to FP8 where this kind of module does so. */
  input(index: number, x: tf.Tensor): tf.Tensor;
  output(index: number, y: tf.Tensor): tf.Tensor;
  /** @internal Absent while measuring. */
  quantized?: { numerics: Numerics; inputScales: number[] };
}

export interface PatchedModule<Target = Part> {
  /** "linear" has one input and a weight; "matmul" has two inputs; "softmax" has its output rounded instead. */
  kind: ModuleKind;
  /** A linear module's weight. The default is its field `weight`. */
  weight?(module: Target): tf.Variable;
  /** The weight's axis of output channels. The default is the first. */
  outputAxis?: 0 | -1;
  /** Whether dynamic quantization covers it. Its products must then sum over the first input's last axis. */
  dynamic?: boolean;
  /** By default the first arguments are the inputs, and the result is the output. */
  forward?(call: PatchedCall<Target>, ...args: never[]): tf.Tensor;
}

/** `type` is INC's name for the class. */
export type Patch = PatchedModule & { type?: string };

export function usualForward(kind: ModuleKind, call: PatchedCall, args: unknown[]): tf.Tensor {
  const given = args.map((arg, i) => (i < KINDS[kind].inputs && arg instanceof tf.Tensor ? call.input(i, arg) : arg));
  return call.output(0, call.original(...given));
}

function cacheForward(call: PatchedCall, values: tf.Tensor, buffer?: TokenBuffer): tf.Tensor {
  if (!call.quantized || !buffer) return call.original(call.output(0, call.input(0, values)), buffer);
  const { numerics, inputScales } = call.quantized;
  return fromFp8(call.original(toFp8(values, inputScales[0], numerics), buffer), inputScales[0], numerics.high);
}

function attentionForward(call: PatchedCall, q: tf.Tensor, k: tf.Tensor, v: tf.Tensor, options?: AttentionOptions) {
  const valid = (x: tf.Tensor) => tf.slice(x, [0, 0], [-1, options?.length ?? -1]);
  const [query, key, value] = [q, valid(k), valid(v)].map((x, i) => call.input(i, x));
  const settings = { ...options, length: undefined, mask: options?.mask && valid(options.mask) };
  if (call.quantized)
    return call.output(
      0,
      attendInSteps(query, key, value, settings, (p) => call.input(3, p)),
    );
  // As on the card, only the largest probability leaves the fused kernel.
  call.output(1, tf.tensor2d([[largestProbability(query, key, value, settings)]]));
  return call.output(0, call.original(q, k, v, options));
}

const LINEAR: Patch = { kind: "linear", dynamic: true, type: "Linear", weight: plainWeightOf };
const stockKernel = (layer: Part) => variableOf(denseParts(layer as tf.layers.Layer).kernel);

/** By prototype. */
const builtIn = new Map<object, Patch>([
  [Conv2d.prototype, { kind: "linear", type: "Conv2d" }],
  [Matmul.prototype, { kind: "matmul", dynamic: true, type: "Matmul" }],
  [Softmax.prototype, { kind: "softmax", type: "Softmax" }],
  [KVCache.prototype, { kind: "kv_cache", forward: cacheForward, type: "KVCache" }],
  [ScaledDotProductAttention.prototype, { kind: "fused_sdpa", forward: attentionForward, type: "ModuleFusedSDPA" }],
  [stockLayerPrototype("Conv2D"), { kind: "linear", type: "Conv2d", weight: stockKernel, outputAxis: -1 }],
  [stockLayerPrototype("Dot"), { kind: "matmul", type: "Matmul" }],
  [stockLayerPrototype("Softmax"), { kind: "softmax", type: "Softmax" }],
]);

/** By class name. */
const registered = new Map<string, Patch>();

export const classNameOf = (part: Part): string =>
  part instanceof Module ? part.constructor.name : part.getClassName();

/** A subclass is patched as its parent is, unless it has a forward pass of its own. */
export function patchFor(part: Part): Patch | undefined {
  if (hasChange(part, "quantized")) return undefined;
  const method = part instanceof Module ? "forward" : "call";
  const own = Object.getPrototypeOf(part);
  for (let type = own; type && type[method] === own[method]; type = Object.getPrototypeOf(type)) {
    const patch = registered.get(type === own ? classNameOf(part) : type.constructor.name) ?? builtIn.get(type);
    if (patch) return patch;
  }
  if (!isPlainLinear(part)) return registered.get(classNameOf(part));
  return weightFieldOf(part) === "weight" ? LINEAR : { ...LINEAR, outputAxis: -1 };
}

/** Whether a part that has no patch is one that a user would expect to have one. */
export function looksPatchable(part: Part): boolean {
  if (hasChange(part, "quantized")) return false;
  const isNamedSo = part instanceof Module && ["Linear", "Conv2d", "Matmul"].includes(classNameOf(part));
  return isLinear(part) || part instanceof Conv2d || part instanceof Matmul || isNamedSo;
}

const callback = z.custom((value) => typeof value === "function", "expected a function").optional();
const patchSchema = z
  .strictObject({
    kind: z.enum(Object.keys(KINDS)),
    weight: callback,
    outputAxis: z.literal([0, -1]).optional(),
    dynamic: z.boolean().optional(),
    forward: callback,
  })
  .refine(
    ({ kind, dynamic }) => !dynamic || kind === "linear" || kind === "matmul",
    "only linear and matmul can be dynamic",
  );

/** Makes modules or stock layers of the class with this name measurable and quantizable. It replaces any earlier entry. */
export function registerPatchedModule<Target extends Part>(className: string, patch: PatchedModule<Target>): void {
  if (typeof className !== "string" || className === "") {
    throw new UsageError(
      'registerPatchedModule needs a class\'s name: registerPatchedModule("Mine", { kind: "linear" }).',
    );
  }
  registered.set(className, parseOptions("registerPatchedModule", patchSchema, patch) as Patch);
}
