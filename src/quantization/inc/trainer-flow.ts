/** What `convertModules(model, { inference: true })` does. */
import { join } from "node:path";
import { z } from "zod";
import { isRecord } from "../../io/json.js";
import { namedParts, type Model } from "../../nn/parts.js";
import type { DeviceProfile } from "../../precision/index.js";
import { UsageError } from "../../support/errors.js";
import { FP8Config, toConfig, type ConfigSource } from "./config.js";
import { conversions, convert, finalizeCalibration, measuringRuns, prepare, stopMeasuring } from "./flow.js";
import { GENERATIONS } from "./numerics.js";

export const inferenceOptions = z.strictObject({
  inference: z.literal(true),
  quant: z
    .union([z.boolean(), z.string(), z.custom<object>(isRecord)], {
      error: "expected false to measure, true to quantize, a config or the path of one",
    })
    .optional(),
  fp8DataPath: z.string().min(1).optional(),
  device: z.enum(GENERATIONS).optional(),
});

type InferenceOptions = Omit<z.output<typeof inferenceOptions>, "device"> & { device?: string };

/** A model that is being measured, or has been quantized. */
export interface Inference {
  model: Model;
  /** Called before each run. Returns a notice for the user. */
  setup(device: DeviceProfile): string;
  /** Called after each run that did not fail. */
  finish?(): Promise<unknown>;
  /** Absent where nothing can be undone: quantizing frees the original weights. */
  undo?(): void;
}

/** Lightning's, which leaves out a language head by its name and no other. */
function defaultConfig(model: Model): FP8Config {
  const names = namedParts(model).some(([name]) => name.includes("lm_head")) ? ["lm_head"] : [];
  return new FP8Config({ blocklist: { names } }, "convertModules");
}

function configFor(model: Model, { quant, fp8DataPath }: InferenceOptions): FP8Config {
  const folder = fp8DataPath ?? process.env.HABANA_LOGS;
  const place = folder ? { dump_stats_path: join(folder, "inc_output", "measure") } : {};
  if (typeof quant === "string" || typeof quant === "object") return toConfig(quant as ConfigSource).with(place);
  const path = process.env.QUANT_CONFIG;
  const config = path ? toConfig(path) : quant === false ? new FP8Config({}, "convertModules") : defaultConfig(model);
  return config.with({ ...place, ...(quant !== undefined && { mode: quant ? "QUANTIZE" : "MEASURE" }) });
}

function startMeasuring(model: Model, config: FP8Config): Inference {
  prepare(model, config);
  return {
    model,
    undo: () => stopMeasuring(model),
    setup() {
      // A strategy may have split the model since.
      if (measuringRuns.get(model)?.samples === 0) prepare(model, config);
      const count = measuringRuns.get(model)?.targets.length ?? 0;
      return `FP8: measuring ${count} modules into ${config.settings.dump_stats_path}_*.`;
    },
    async finish() {
      if (measuringRuns.get(model)?.hasUnsavedSamples) await finalizeCalibration(model);
    },
  };
}

export function convertForInference(model: Model, options: InferenceOptions): Inference {
  const config = configFor(model, options);
  if (config.measure) return startMeasuring(model, config);
  if (!config.quantize)
    return { model, setup: () => "FP8: the config's mode is NONE, so no module is changed.", undo() {} };
  convert(model, config, { device: GENERATIONS.find((name) => name === options.device) });
  return {
    model,
    setup({ name, e4m3Max }) {
      const { modules, numerics } = conversions.get(model) as NonNullable<ReturnType<typeof conversions.get>>;
      if (GENERATIONS.some((other) => other === name) && name !== numerics.device) {
        throw new UsageError(
          `The model was quantized for ${numerics.device} (FP8 maximum ${numerics.max}), but the accelerator is ${name} ` +
            `(E4M3 maximum ${e4m3Max}). Give convertModules the option device: "${name}".`,
        );
      }
      return `FP8: ${modules.length} modules are quantized with ${config.methods.default.name} for ${numerics.device}.`;
    },
    finish: () => finalizeCalibration(model),
  };
}
