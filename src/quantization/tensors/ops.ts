/** The ops that a quantized tensor type can implement, and the choice between their kernels. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { isNative } from "../../backend/storage.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

export const KernelPreference = {
  /** The native kernel where the type has one and the native engine is active, else the reference. */
  AUTO: "auto",
  NATIVE: "native",
  REFERENCE: "reference",
  // torchao's names. The first two use only the framework's own ops; the others need a library of special kernels.
  TORCH: "reference",
  EMULATED: "reference",
  MSLK: "native",
  FBGEMM: "native",
  TRITON: "native",
} as const;
export type KernelPreference = (typeof KernelPreference)[keyof typeof KernelPreference];

const byName = new Map<unknown, KernelPreference>(Object.entries(KernelPreference));

export const kernelPreferenceSchema = z.preprocess(
  (name: Lowercase<keyof typeof KernelPreference>) => byName.get(String(name).toUpperCase()) ?? name,
  z.enum(["auto", "native", "reference"]),
);

/** Kernels run inside `tf.tidy`, and no gradient is recorded through them. */
export interface QuantizedOps<Weight = QuantizedTensor> {
  /** The float32 values, `[out, in]`. Autocast is off. */
  dequantize(weight: Weight): tf.Tensor;
  /** `x · weightᵀ + bias` for `x` shaped `[..., in]`, under the caller's autocast. */
  linear(weight: Weight, x: tf.Tensor, bias?: tf.Tensor): tf.Tensor;
  /** `dy · weight` for `dy` shaped `[rows, out]`. Without it, the backward pass dequantizes the weight. */
  inputGradient(weight: Weight, dy: tf.Tensor): tf.Tensor;
}

export type OpName = keyof QuantizedOps;
const OP_NAMES: OpName[] = ["dequantize", "linear", "inputGradient"];

export interface Kernels<Kernel> {
  /** The plain definition, which runs on every engine. */
  reference: Kernel;
  /** A faster one, for the native engine. */
  native?: Kernel;
}

type OpTable = { [Op in OpName]?: Kernels<QuantizedOps[Op]> };
const tables = new WeakMap<object, OpTable>();

export function registerKernels(type: object, op: OpName, kernels: Kernels<unknown>): void {
  if (!OP_NAMES.includes(op)) throw new UsageError(`Unknown quantized op "${op}". ${suggest(String(op), OP_NAMES)}`);
  const { reference, native = reference, ...others } = kernels ?? {};
  if (typeof reference !== "function" || typeof native !== "function" || Object.keys(others).length > 0) {
    throw new UsageError(`To implement "${op}", give { reference } or { reference, native }, each a function.`);
  }
  tables.set(type, { ...tables.get(type), [op]: kernels });
}

/** A subclass inherits the ops that it does not implement itself. */
export function kernelsOf<Op extends OpName>(type: object | null, op: Op): OpTable[Op] {
  return type ? (tables.get(type)?.[op] ?? kernelsOf(Object.getPrototypeOf(type), op)) : undefined;
}

/** `native` is a demand on `linear`. The ops around it use a native kernel if they have one. */
export function chooseKernel<Op extends OpName>(weight: QuantizedTensor, op: Op): QuantizedOps[Op] {
  const { type, kernelPreference } = weight;
  const kernels = kernelsOf(type, op) as Kernels<QuantizedOps[Op]> | undefined;
  if (!kernels) {
    throw new UsageError(
      `${type.name} does not implement "${op}". Add it with ${type.name}.implement("${op}", { reference }).`,
    );
  }
  if (kernelPreference === "reference") return kernels.reference;
  if (kernels.native && isNative()) return kernels.native;
  if (kernelPreference === "auto" || op !== "linear") return kernels.reference;
  const cause = kernels.native ? "the native engine is not active" : `${type.name} has no native kernel for "${op}"`;
  throw new UsageError(`The kernel preference is "native", but ${cause}. Use "auto" or "reference".`);
}
