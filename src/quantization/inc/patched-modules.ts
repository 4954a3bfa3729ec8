/** Which classes can be measured and quantized, and how. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { denseParts, variableOf } from "../../backend/layers-internals.js";
import { KVCache, ScaledDotProductAttention, type AttentionOptions, type Module } from "../../nn/index.js";
import type { TokenBuffer } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { attendInSteps, largestProbability } from "./attention.js";
import { fromFp8, toFp8, type Numerics } from "./numerics.js";

export type Part = Module | tf.layers.Layer;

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

/** `type` is INC's name for the class, where that differs from ours. */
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
  const causal = options?.causal ?? false;
  if (call.quantized)
    return call.output(
      0,
      attendInSteps(query, key, value, causal, (p) => call.input(3, p)),
    );
  // As on the card, only the largest probability leaves the fused kernel.
  call.output(1, tf.tensor2d([[largestProbability(query, key, value, causal)]]));
  return call.output(0, call.original(q, k, v, options));
}

const stockKernel = {
  weight: (layer: Part) => variableOf(denseParts(layer as tf.layers.Layer).kernel),
  outputAxis: -1,
} as const;

const patches = new Map<string, Patch>([
  ["Linear", { kind: "linear", dynamic: true }],
  ["Fp8Linear", { kind: "linear", dynamic: true, type: "Linear" }],
  ["Conv2d", { kind: "linear" }],
  ["Matmul", { kind: "matmul", dynamic: true }],
  ["Softmax", { kind: "softmax" }],
  [KVCache.name, { kind: "kv_cache", forward: cacheForward }],
  [ScaledDotProductAttention.name, { kind: "fused_sdpa", forward: attentionForward, type: "ModuleFusedSDPA" }],
  ["Dense", { kind: "linear", dynamic: true, type: "Linear", ...stockKernel }],
  ["Conv2D", { kind: "linear", type: "Conv2d", ...stockKernel }],
  ["Dot", { kind: "matmul", type: "Matmul" }],
]);

export const patchFor = (className: string): Patch | undefined => patches.get(className);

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
  patches.set(className, parseOptions("registerPatchedModule", patchSchema, patch) as Patch);
}
