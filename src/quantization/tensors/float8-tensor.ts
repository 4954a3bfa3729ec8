import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { assumeUnchanged } from "../../backend/fresh.js";
import { allowReplay } from "../../backend/replay/trust.js";
import { FP8_MAX, type Fp8Storage } from "../../backend/formats.js";
import { asMatrix } from "../../backend/fused/gradients.js";
import { product } from "../../backend/fused/product.js";
import { dequantize } from "../../backend/fused/quantize.js";
import { fused, storageOf } from "../../backend/index.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { amaxScales, blockOf, castToFp8, granularitySchema } from "./float8-cast.js";
import { linearPrecision } from "./linear-op.js";
import { buildQuantized, QuantizedTensor } from "./quantized-tensor.js";
import { registerQuantizedTensor } from "./registry.js";

/** A cast multiplies by the reciprocal of its scale. INC rounds that to 16 bits first; by default it is float32. */
const reciprocalSchema = z.enum(["bfloat16", "float16"]).optional();

const activationsSchema = z.discriminatedUnion("scaling", [
  z.strictObject({ scaling: z.literal("static"), scale: z.number().positive(), reciprocal: reciprocalSchema }),
  z.strictObject({
    scaling: z.literal("dynamic"),
    granularity: granularitySchema,
    /** The largest magnitude lands on this share of `max`. */
    backoff: z.number().positive().optional(),
    /** Rounds each scale up to a power of two. */
    powerOfTwo: z.boolean().optional(),
  }),
]);
export type Float8Activations = z.output<typeof activationsSchema>;

const attributeFields = z.strictObject({
  /** Where casts saturate, if that is below the format's largest value: 240 for Gaudi2's E4M3. */
  max: z.number().positive().optional(),
  /** How inputs are cast to the weight's format. Without it, they are not. */
  activations: activationsSchema.optional(),
});
type Attributes = z.output<typeof attributeFields>;

const numbers = z.custom<ArrayLike<number>>((value) => Array.isArray(value) || ArrayBuffer.isView(value));
const float8Options = attributeFields.extend({
  storage: z.enum(["float8_e4m3", "float8_e5m2"]).default("float8_e4m3"),
  /** "row" and "tensor" fit the largest magnitudes to `max`. Numbers are used as given: one, or one for each row. */
  scale: z.union([granularitySchema, z.number(), numbers], 'expected "row", "tensor" or numbers').default("row"),
  reciprocal: reciprocalSchema,
});
export type Float8Options = z.input<typeof float8Options>;

function weightScales(weight: tf.Tensor, scale: NonNullable<Float8Options["scale"]>, max: number): Float32Array {
  if (typeof scale === "string") {
    const scales = amaxScales(weight, scale, max);
    if (scales.every(Number.isFinite)) return scales;
    throw new UsageError("The weight holds NaN or infinity, so no scale fits it.");
  }
  const scales = Float32Array.from(typeof scale === "number" ? [scale] : scale);
  const isCountRight = scales.length === 1 || scales.length === weight.shape[0];
  if (isCountRight && scales.every((value) => value > 0 && value < Infinity)) return scales;
  throw new UsageError(`A [${weight.shape}] weight needs 1 or ${weight.shape[0]} scales, all positive and finite.`);
}

/** FP8 values with a float32 scale for each row, or one for all: the weight is `data · scale`. */
export class Float8Tensor extends QuantizedTensor<"data" | "scale", Attributes> {
  static readonly typeName: string = "float8";
  static readonly dataFields = { data: ["float8_e4m3", "float8_e5m2"], scale: ["float32"] } as const;
  static readonly attributeFields = attributeFields;

  #single?: { dataId: object; value: number };

  /** Quantizes a `[out, in]` weight in any storage. The default is E4M3 with a scale for each row. */
  static from(weight: tf.Tensor, options?: Float8Options): Float8Tensor {
    const { storage, scale, reciprocal, ...attributes } = parseOptions("Float8Tensor.from", float8Options, options);
    if (weight.rank !== 2) throw new UsageError(`Float8Tensor needs a matrix, not the shape [${weight.shape}].`);
    const max = attributes.max ?? FP8_MAX[storage];
    return buildQuantized(() => {
      const scales = weightScales(weight, scale, max);
      const fields = {
        data: castToFp8(weight, scales, { storage, max, reciprocal }),
        scale: tf.tensor(scales, [scales.length, 1]),
      };
      return new Float8Tensor(weight.shape, fields, attributes);
    });
  }

  constructor(shape: number[], fields: Record<"data" | "scale", tf.Tensor>, attributes?: Attributes) {
    super(shape, fields, attributes);
    const { data, scale } = fields;
    const fits = data.size === shape[0] * shape[1] && scale.shape[1] === 1 && [1, shape[0]].includes(scale.size);
    const largest = FP8_MAX[this.storage];
    if (fits && (this.attributes.max ?? largest) <= largest) return;
    this.dispose();
    throw new UsageError(
      fits
        ? `Float8Tensor: max is ${this.attributes.max}, but ${this.storage} ends at ${largest}.`
        : `Float8Tensor needs data [${shape}] and a scale [${shape[0]},1] or [1,1], not [${data.shape}] and [${scale.shape}].`,
    );
  }

  get storage(): Fp8Storage {
    return storageOf(this.fields.data) as Fp8Storage;
  }

  /** @internal The scale of the whole tensor, if it has just one. It is read again only after a load replaces it. */
  get singleScale(): number | undefined {
    const { scale } = this.fields;
    if (scale.size > 1) return undefined;
    assumeUnchanged(scale);
    if (this.#single?.dataId !== scale.dataId) this.#single = { dataId: scale.dataId, value: scale.dataSync()[0] };
    return this.#single.value;
  }
}

allowReplay(Float8Tensor);

function castInput({ storage, attributes }: Float8Tensor, activations: Float8Activations, x: tf.Tensor) {
  const max = attributes.max ?? FP8_MAX[storage];
  const rows = asMatrix(x);
  if (activations.scaling === "static") {
    const scales = Float32Array.of(activations.scale);
    return { data: castToFp8(rows, scales, { storage, max, reciprocal: activations.reciprocal }), scales };
  }
  const fitting = amaxScales(rows, activations.granularity, max * (activations.backoff ?? 1));
  const scales = activations.powerOfTwo ? fitting.map((scale) => 2 ** Math.ceil(Math.log2(scale))) : fitting;
  return { data: castToFp8(rows, scales, { storage, max }), scales };
}

Float8Tensor.implement("dequantize", {
  reference: ({ fields }) => tf.mul(fields.data, fields.scale),
  native: ({ fields: { data, scale }, shape }) =>
    dequantize(data, scale, blockOf(shape, scale.size > 1 ? "row" : "tensor"), "float32"),
});

Float8Tensor.implement("linear", {
  reference(weight, x, bias) {
    const { activations } = weight.attributes;
    if (!activations) return fused.linear(x, weight.dequantize(), bias);
    const { data, scales } = castInput(weight, activations, x);
    const rounded = precisionPolicy.with(null, () => tf.mul(data, tf.tensor(scales, [scales.length, 1])));
    return fused.linear(tf.reshape(rounded, x.shape), weight.dequantize(), bias);
  },

  native(weight, x, bias) {
    const { fields, attributes, singleScale } = weight;
    const output = linearPrecision(x);
    const columnScales = singleScale === undefined ? fields.scale : undefined;
    if (!attributes.activations) {
      const attrs = { transposeB: true, precision: output, scale: singleScale, output };
      return product({ a: x, b: fields.data, columnScales, bias }, attrs);
    }
    const { data, scales } = castInput(weight, attributes.activations, x);
    const rowScales = scales.length === 1 ? undefined : tf.tensor1d(scales);
    const scale = (singleScale ?? 1) * (rowScales ? 1 : scales[0]);
    // Every FP8 value is a bfloat16 value, so these products are exact.
    const attrs = { transposeB: true, precision: "bfloat16", scale, output } as const;
    const y = product({ a: data, b: fields.data, rowScales, columnScales, bias }, attrs);
    return tf.reshape(y, x.shape.with(-1, weight.shape[0]));
  },
});

Float8Tensor.implement("inputGradient", {
  reference: (weight, dy) => tf.matMul(dy, weight.dequantize()),

  native({ fields, singleScale, shape }, dy) {
    const output = linearPrecision(dy);
    if (singleScale !== undefined)
      return product({ a: dy, b: fields.data }, { precision: output, scale: singleScale, output });
    // The scales lie along the summed axis, so they go onto dy first, where float16 would lose the small products.
    const precision = output === "float16" ? "float32" : output;
    const scaled = dequantize(dy, tf.reshape(fields.scale, [1, shape[0]]), [Math.max(dy.shape[0], 1), 1], precision);
    return product({ a: scaled, b: fields.data }, { precision, output });
  },
});

registerQuantizedTensor(Float8Tensor);
