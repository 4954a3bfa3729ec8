import * as tf from "@tensorflow/tfjs";
import { shardingOf, wholeStateDict } from "../../distributed/tensor-parallel/sharding.js";
import { Module } from "../../nn/index.js";
import { QuantizedLinear } from "../../quantization/index.js";
import { UsageError } from "../../support/errors.js";

/** Gives `save` the model or, if it is split, its whole weights, on one rank while the others wait. */
export function withWholeModel(model: Module, save: (whole: Module) => void): void {
  const group = shardingOf(model)?.group;
  if (!group) return save(model);
  if (model.namedModules().some(([, module]) => module instanceof QuantizedLinear)) {
    throw new UsageError(
      "A model that is both split and quantized cannot be saved. Quantize and save it in one process.",
    );
  }
  tf.tidy(() => {
    const weights = wholeStateDict(model);
    if (group.rank === 0) save(Object.assign(new Module(), { stateDict: () => weights }));
  });
  group.barrier();
}
