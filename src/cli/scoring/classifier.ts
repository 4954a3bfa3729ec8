/** A classifier in the precision that a command's flags ask for. */
import * as tf from "@tensorflow/tfjs";
import { toStorage } from "../../backend/index.js";
import { shardModule } from "../../distributed/tensor-parallel/index.js";
import { Classifier, loadModel } from "../../models/index.js";
import { findHeads } from "../../nn/heads.js";
import { namedParts } from "../../nn/parts.js";
import { patchFor } from "../../quantization/inc/patched-modules.js";
import { weightOf } from "../../quantization/inc/targets.js";
import { convert, mergeLora, quantize, type QuantizationConfig } from "../../quantization/index.js";
import { namedAdapters } from "../../quantization/lora/adapters.js";
import { isLinear } from "../../nn/linear-layers.js";
import { UsageError } from "../../support/errors.js";
import {
  checkQuantizing,
  fp8WeightConfig,
  precisionFor,
  quantConfigOf,
  runnerFor,
  STORAGES,
} from "../model-command.js";
import type { LoadedModel, ModelFlags } from "../model-command.js";
import { splitFor } from "../split-flags.js";

/** A convolution has no quantized form, so its weight takes the values that it would have: a scale for each filter. */
function roundConvolutions(model: Classifier, config: QuantizationConfig): void {
  for (const [name, part] of namedParts(model)) {
    const patch = patchFor(part);
    if (patch?.type !== "Conv2d") continue;
    const weight = weightOf({ name, part, patch, types: [] }) as tf.Variable;
    const turned = (matrix: tf.Tensor) => (patch.outputAxis === -1 ? tf.transpose(matrix) : matrix);
    const shape = patch.outputAxis === -1 ? [-1, weight.shape[3] as number] : [weight.shape[0], -1];
    tf.tidy(() => {
      const filters = config.quantizeWeight(turned(tf.reshape(weight, shape)));
      weight.assign(tf.reshape(turned(filters.dequantize()), weight.shape));
      filters.dispose();
    });
  }
}

function useFp8Weights(model: Classifier, flags: ModelFlags): void {
  const [config, heads] = [fp8WeightConfig(flags), findHeads(model)];
  const hasBody = namedParts(model).some(([name, part]) => isLinear(part) && !heads.includes(name));
  if (hasBody) quantize(model, config, (name) => !heads.includes(name));
  roundConvolutions(model, config);
}

/** From a run, a checkpoint or a folder. Adapters are merged first, as in an export, so the two share their files. */
export async function loadClassifier(source: string, flags: ModelFlags): Promise<LoadedModel<Classifier>> {
  const config = quantConfigOf(flags);
  if (config) checkQuantizing(config, flags);
  const precision = config ? precisionFor(config, flags) : flags.precision;
  const model = await loadModel(source);
  try {
    if (!((model as unknown) instanceof Classifier)) {
      throw new UsageError(`${source} is a language model. Give it --text in place of --data.`);
    }
    if (namedAdapters(model).length > 0) mergeLora(model);
    for (const parameter of precision ? model.parameters() : []) {
      tf.tidy(() => parameter.assign(toStorage(parameter, STORAGES[precision!])));
    }
    const { group, ...planning } = splitFor(flags) ?? {};
    if (group) shardModule(model, group, planning);
    if (config?.quantize) convert(model, config, { device: flags.device });
    if (precision === "fp8") useFp8Weights(model, flags);
    return { model, run: runnerFor(model, { ...flags, precision }) };
  } catch (error) {
    model.dispose();
    throw error;
  }
}
