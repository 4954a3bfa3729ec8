/** What `convertModules(model, { inference: true })` does. */
import { join } from "node:path";
import type { Model } from "../../precision/fp8/layers.js";
import type { Inference, InferenceOptions } from "../../precision/inference.js";
import { UsageError } from "../../support/errors.js";
import { FP8Config, toConfig, type ConfigSource } from "./config.js";
import { conversions, convert, finalizeCalibration, measuringRuns, prepare } from "./flow.js";
import { GENERATIONS } from "./numerics.js";

function configFor({ quant = true, fp8DataPath }: InferenceOptions): FP8Config {
  const folder = fp8DataPath ?? process.env.HABANA_LOGS;
  const place = folder ? { dump_stats_path: join(folder, "inc_output", "measure") } : undefined;
  if (typeof quant !== "boolean") return toConfig(quant as ConfigSource).with(place ?? {});
  if (!place)
    throw new UsageError("convertModules needs a folder for the measurements. Give fp8DataPath, or set HABANA_LOGS.");
  return new FP8Config(
    { ...place, ...(quant ? { blocklist: { names: ["lm_head"] } } : { mode: "MEASURE" }) },
    "convertModules",
  );
}

function startMeasuring(model: Model, config: FP8Config): Inference {
  prepare(model, config);
  return {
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
  const config = configFor(options);
  if (config.measure) return startMeasuring(model, config);
  if (!config.quantize)
    return { setup: () => "FP8: the config's mode is NONE, so no module is changed.", finish: async () => {} };
  convert(model, config, { device: GENERATIONS.find((name) => name === options.device) });
  return {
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
    finish: async () => void (await finalizeCalibration(model)),
  };
}
