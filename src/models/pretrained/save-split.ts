import * as tf from "@tensorflow/tfjs";
import { layoutsOf, shardingOf } from "../../distributed/tensor-parallel/sharding.js";
import { hasChange } from "../../nn/changes.js";
import { Module } from "../../nn/index.js";
import { exportWeights } from "../../quantization/lora/export.js";
import { UsageError } from "../../support/errors.js";

/** Gives `save` the model or, if it is split, its whole weights with any adapters merged, on one rank while the others wait. */
export function withWholeModel(model: Module, save: (whole: Module) => void): void {
  const group = shardingOf(model)?.group;
  if (!group) return save(model);
  if (model.namedModules().some(([, module]) => hasChange(module, "quantized"))) {
    throw new UsageError(
      "A model that is both split and quantized cannot be saved. Quantize and save it in one process.",
    );
  }
  tf.tidy(() => {
    const layouts = layoutsOf(model);
    const parts = Object.entries(exportWeights(model, "auto", "float32").weights);
    const whole = parts.map(([name, { source, make }]) => [
      name,
      tf.tidy(() => layouts.get(source as tf.Variable)?.gather(make()) ?? make()),
    ]);
    const weights = Object.fromEntries(whole);
    if (group.rank === 0) save(Object.assign(new Module(), { stateDict: () => weights }));
  });
  group.barrier();
}
