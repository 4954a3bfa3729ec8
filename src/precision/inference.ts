/** The plugin's side of FP8 inference. The work is done in quantization, a layer above, which the entry point wires in. */
import { z } from "zod";
import { isRecord } from "../io/json.js";
import type { DeviceProfile } from "./devices.js";
import type { Model } from "./fp8/layers.js";

export const inferenceOptions = z.strictObject({
  inference: z.literal(true),
  quant: z
    .union([z.boolean(), z.string(), z.custom<object>(isRecord)], {
      error: "expected false to measure, true to quantize, a config or the path of one",
    })
    .optional(),
  fp8DataPath: z.string().min(1).optional(),
  device: z.enum(["gaudi2", "gaudi3"]).optional(),
});

export type InferenceOptions = Omit<z.output<typeof inferenceOptions>, "device"> & { device?: string };

/** A model that is being measured, or has been quantized. */
export interface Inference {
  /** Called before each run. Returns a notice for the user. */
  setup(device: DeviceProfile): string;
  /** Called after each run that did not fail. */
  finish(): Promise<void>;
}

export const inferenceHook: { convert?: (model: Model, options: InferenceOptions) => Inference } = {};
