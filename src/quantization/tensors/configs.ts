import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { FP8_MAX } from "../../backend/formats.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { granularitySchema } from "./float8-cast.js";
import { Float8Tensor, type Float8Activations } from "./float8-tensor.js";
import { kernelPreferenceSchema } from "./ops.js";
import type { QuantizedTensor } from "./quantized-tensor.js";

/** What `quantize` asks of a config. */
export interface QuantizationConfig {
  /** Makes the quantized form of a `[out, in]` weight, which may be in any storage. */
  quantizeWeight(weight: tf.Tensor): QuantizedTensor;
}

const isQuantizationConfig = (value: unknown): value is QuantizationConfig =>
  typeof (Object(value) as QuantizationConfig).quantizeWeight === "function";

export const configSchema = z.custom<QuantizationConfig>(
  isQuantizationConfig,
  "expected a quantization config, such as Float8WeightOnlyConfig",
);

export function checkConfig(owner: string, config: unknown): void {
  if (!isQuantizationConfig(config))
    throw new UsageError(`${owner} needs a config, such as new Float8WeightOnlyConfig().`);
}

const float8Options = z
  .strictObject({
    granularity: granularitySchema.default("row").describe("One scale for each row, or one for the whole tensor."),
    format: z.enum(["e4m3", "e5m2"]).default("e4m3").describe("The FP8 format."),
    max: z.number().positive().optional().describe("The largest value used: 240 for Gaudi2. By default, the format's."),
    kernelPreference: kernelPreferenceSchema.default("auto").describe("Which kernels run."),
  })
  .refine(({ format, max = 0 }) => max <= FP8_MAX[`float8_${format}`], {
    path: ["max"],
    message: "e4m3 ends at 448, and e5m2 at 57344",
  });

abstract class Float8Config implements QuantizationConfig {
  static readonly options = float8Options;

  protected readonly settings: z.output<typeof float8Options>;
  protected activations?: Float8Activations;

  constructor(options?: z.input<typeof float8Options>) {
    this.settings = parseOptions(new.target.name, float8Options, options);
  }

  quantizeWeight(weight: tf.Tensor): Float8Tensor {
    const { granularity: scale, format, max, kernelPreference } = this.settings;
    const { activations } = this;
    const attributes = { ...(max && { max }), ...(activations && { activations }) };
    const quantized = Float8Tensor.from(weight, { storage: `float8_${format}`, scale, ...attributes });
    quantized.kernelPreference = kernelPreference;
    return quantized;
  }
}

/** FP8 weights. Inputs stay as they are. */
export class Float8WeightOnlyConfig extends Float8Config {}

/** FP8 weights, and inputs that are cast to FP8 on every call, with scales from their own largest magnitudes. */
export class Float8DynamicActivationFloat8WeightConfig extends Float8Config {
  protected override activations: Float8Activations = { scaling: "dynamic", granularity: this.settings.granularity };
}
