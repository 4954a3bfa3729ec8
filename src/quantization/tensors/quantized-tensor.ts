import * as tf from "@tensorflow/tfjs";
import type { z } from "zod";
import type { ElementType } from "../../backend/index.js";
import { withoutGradients } from "../../backend/engine-hook.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { ELEMENT_BYTES, elementTypeOf } from "../../backend/native-backend.js";
import { sliceShape, takeSlice, type TensorSlice } from "../../io/slices.js";
import { VariableGroup } from "../../nn/variable-group.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { chooseKernel, kernelPreferenceSchema, registerKernels } from "./ops.js";
import type { KernelPreference, Kernels, OpName, QuantizedOps } from "./ops.js";

export type MatrixShape = [rows: number, columns: number];

/** What a subclass of `QuantizedTensor` declares. */
export interface QuantizedTensorType {
  readonly name: string;
  /** Names the type in files. */
  readonly typeName: string;
  /** The tensors that hold a value of this type, each with the storages that it may have. The values come first. */
  readonly dataFields: Readonly<Record<string, readonly ElementType[]>>;
  /** Everything else that describes it, as JSON values. */
  readonly attributeFields: z.ZodType;
  new (shape: number[], fields: never, attributes?: never): QuantizedTensor;
}

export function checkDeclarations(type: QuantizedTensorType): void {
  const { typeName, dataFields, attributeFields } = type ?? {};
  const storages = Object.values(dataFields ?? {});
  const hasFields = storages.length > 0 && storages.every(Array.isArray);
  if (typeof typeName === "string" && typeName && hasFields && attributeFields?.safeParse !== undefined) return;
  throw new UsageError(
    `${type?.name} must extend QuantizedTensor and declare the static fields typeName ("int8"), ` +
      `dataFields ({ data: ["int8"], scale: ["float32"] }) and attributeFields (a zod object).`,
  );
}

function checkFields(type: QuantizedTensorType, shape: number[], fields: Record<string, tf.Tensor>): void {
  const refuse = (fault: string): never => {
    throw new UsageError(`${type.name} of shape [${shape}]: ${fault}.`);
  };
  if (shape.length !== 2 || !shape.every((size) => Number.isInteger(size) && size > 0)) refuse("it must be a matrix");
  const stray = Object.keys(fields).find((name) => !Object.hasOwn(type.dataFields, name));
  if (stray !== undefined) refuse(`"${stray}" is not among its dataFields`);
  for (const [name, storages] of Object.entries(type.dataFields)) {
    const field = fields[name];
    if (!(field instanceof tf.Tensor)) refuse(`the tensor "${name}" is missing`);
    const storage = elementTypeOf(field);
    if (!storages.includes(storage)) refuse(`"${name}" must be stored as ${storages.join(" or ")}, not ${storage}`);
    if (field.rank !== 2 || field.shape.some((size, axis) => shape[axis] % size !== 0)) {
      refuse(`"${name}" must be a matrix whose sizes divide those, not [${field.shape}]`);
    }
  }
}

/** The name of a data field in a state dict or a file is the weight's name and this. */
export function fieldSuffix(type: QuantizedTensorType, field: string): string {
  return field === Object.keys(type.dataFields)[0] ? "" : `_${field}`;
}

/**
 * A weight matrix `[out, in]` in a compact form. Each data field is a matrix whose elements stand for equal blocks of
 * the weight: `[out, in]` for values, `[out, 1]` for row scales, `[1, 1]` for one scale. Saving, loading and slicing
 * follow from that.
 */
export abstract class QuantizedTensor<Field extends string = string, Attributes = unknown> extends VariableGroup {
  readonly shape: MatrixShape;
  readonly fields: Readonly<Record<Field, tf.Variable>>;
  readonly attributes: Readonly<Attributes>;
  #kernelPreference: KernelPreference = "auto";

  /** Registers the kernels of one op for this type. */
  static implement<Weight extends QuantizedTensor, Op extends OpName>(
    this: abstract new (...args: never[]) => Weight,
    op: Op,
    kernels: Kernels<QuantizedOps<Weight>[Op]>,
  ): void {
    registerKernels(this, op, kernels);
  }

  /** Shares the memory of `fields`, which the caller still disposes. Like a variable, it outlives `tf.tidy`. */
  constructor(shape: number[], fields: Record<Field, tf.Tensor>, attributes?: Partial<Attributes>) {
    super();
    const { type } = this;
    checkDeclarations(type);
    checkFields(type, shape, fields);
    this.shape = [shape[0], shape[1]];
    this.attributes = parseOptions(type.name, type.attributeFields, attributes) as Attributes;
    const names = Object.keys(type.dataFields) as Field[];
    const variables = names.map((name) => [name, tf.variable(fields[name], false)]);
    this.fields = Object.fromEntries(variables);
  }

  get type(): QuantizedTensorType {
    return this.constructor as unknown as QuantizedTensorType;
  }

  /** Which kernels run. It is a choice for this machine, so it is not saved. */
  get kernelPreference(): KernelPreference {
    return this.#kernelPreference;
  }

  set kernelPreference(preference: KernelPreference) {
    this.#kernelPreference = parseOptions("kernelPreference", kernelPreferenceSchema, preference);
  }

  /** The size of all data fields as they are stored. */
  get bytes(): number {
    return this.#entries().reduce((sum, [, field]) => sum + field.size * ELEMENT_BYTES[elementTypeOf(field)], 0);
  }

  #entries(): [string, tf.Variable][] {
    return Object.entries(this.fields);
  }

  /** @internal */
  override suffixedVariables(): [string, tf.Variable][] {
    return this.#entries().map(([name, field]) => [fieldSuffix(this.type, name), field]);
  }

  /** A new float32 tensor of the values that this one stands for. */
  dequantize(): tf.Tensor {
    const kernel = chooseKernel(this, "dequantize");
    return tf.tidy(() => withoutGradients(() => precisionPolicy.with(null, () => kernel(this))));
  }

  /** Rows (axis 0) or columns (axis 1) from `start` up to `end`, without quantizing again. The caller disposes it. */
  slice(axis: 0 | 1, start: number, end: number): this {
    return this.select({ axis, ranges: [[start, end - start]] });
  }

  /** @internal */
  override select({ axis, ranges }: TensorSlice): this {
    const refuse = (fault: string): never => {
      const stretches = ranges.map(([start, count]) => `from ${start} to ${start + count}`).join(" and ");
      throw new UsageError(`Cannot slice axis ${axis} of a [${this.shape}] weight ${stretches}: ${fault}.`);
    };
    if (axis !== 0 && axis !== 1) refuse("the axis must be 0 or 1");
    const length = this.shape[axis];
    const isInside = ([start, count]: readonly number[]) =>
      Number.isInteger(start) && Number.isInteger(count) && start >= 0 && count > 0 && start + count <= length;
    if (!ranges.every(isInside)) refuse(`give whole numbers with 0 <= start < end <= ${length}`);
    const cut = (name: string, field: tf.Tensor) => {
      if (field.shape[axis] === 1) return field;
      const block = length / (field.shape[axis] as number);
      if (ranges.flat().some((at) => at % block)) refuse(`"${name}" has blocks of ${block}, so use multiples of that`);
      return takeSlice(field, { axis, ranges: ranges.map(([start, count]) => [start / block, count / block]) });
    };
    const part = buildQuantized(() => {
      const fields = Object.fromEntries(this.#entries().map(([name, field]) => [name, cut(name, field)]));
      return new this.type(sliceShape(this.shape, { axis, ranges }), fields as never, this.attributes as never);
    });
    part.kernelPreference = this.kernelPreference;
    return part as this;
  }

  dispose(): void {
    for (const [, field] of this.#entries()) if (!field.isDisposed) field.dispose();
  }
}

/** Runs `build` with autocast off and no tape, and frees its intermediate tensors. */
export function buildQuantized<Weight extends QuantizedTensor>(build: () => Weight): Weight {
  let weight: Weight | undefined;
  tf.tidy(() => void (weight = withoutGradients(() => precisionPolicy.with(null, build))));
  return weight as Weight;
}
