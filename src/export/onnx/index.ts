/** A folder with an ONNX graph, laid out as transformers.js reads it. */
import { existsSync, mkdtempSync, readdirSync, readFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { isNative } from "../../backend/storage.js";
import { fused } from "../../backend/index.js";
import { PREPROCESSOR_FILE, preprocessorConfig } from "../../data/images/settings.js";
import { TOKENIZER_CONFIG_FILE } from "../../data/tokenizers/folder.js";
import { shardingOf } from "../../distributed/tensor-parallel/sharding.js";
import { writeFileAtomic } from "../../io/index.js";
import { readJsonObject } from "../../io/json.js";
import { removeFile, removeFolder } from "../../io/remove.js";
import { asJson } from "../../models/pretrained/companions.js";
import { CONFIG_FILE } from "../../models/pretrained/folder.js";
import type { SaveOptions } from "../../models/pretrained/save.js";
import { Classifier } from "../../models/tasks/classifier.js";
import { changeLayer, changesOf, undoAll } from "../../nn/changes.js";
import type { Module } from "../../nn/index.js";
import { biasOf, inLayoutOf, namedLinearLayers, ownBehaviourOf, runLinearAs } from "../../nn/linear-layers.js";
import { withEvalMode } from "../../nn/modes.js";
import { autocast } from "../../precision/index.js";
import { exportWeights } from "../../quantization/lora/export.js";
import { weightNameOf } from "../../quantization/tensors/layers.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { toOnnxGraph } from "./convert.js";
import { withEightBitWeights } from "./eight-bit.js";
import { checkFitsInFile, encodeModel, type OnnxGraph } from "./file.js";
import { programOf } from "./programs.js";

export const ONNX_FILE = "onnx/model.onnx";
export const EIGHT_BIT_FILE = "onnx/model_quantized.onnx";

const onnxOptions = z.strictObject({
  /** "q8" adds a copy with 8-bit weights, which transformers.js loads under the same name. */
  dtype: z.enum(["float32", "q8"]).default("float32"),
});
export type OnnxOptions = z.input<typeof onnxOptions>;

type Savable = Module & { savePretrained(folder: string, options?: SaveOptions): void };

/** Traces the model in float32, with each adapted or quantized linear layer as one plain product. */
function graphOf(model: Module): OnnxGraph {
  const program = programOf(model);
  if (!isNative())
    throw new UsageError('ONNX export needs the native engine. "trencadis doctor" says why it is not in use.');
  if (shardingOf(model)) throw new UsageError("A model that is split over ranks cannot be exported. Export its run.");
  const { weights } = exportWeights(model, "float32", "float32");
  checkFitsInFile(4 * Object.values(weights).reduce((count, { shape }) => count + tf.util.sizeFromShape(shape), 0));
  const changed = namedLinearLayers(model).filter(([, layer]) => changesOf(layer).length > 0 && !ownBehaviourOf(layer));
  let graph: OnnxGraph | undefined;
  tf.tidy(() => {
    const names = new Map(Object.entries(model.stateDict()).map(([name, tensor]) => [tensor, name]));
    const undos = changed.map(([path, layer]) => {
      const name = weightNameOf(path, layer).replace(".base_layer.", ".");
      const weight = inLayoutOf(layer, weights[name].make());
      names.set(weight, `${name}/merged`);
      const product = (x: tf.Tensor) => fused.linear(x, weight, biasOf(layer));
      return changeLayer(layer, { kind: "watch", around: (_, args) => runLinearAs(layer, args, product) });
    });
    try {
      graph = withEvalMode(model, () => autocast({ enabled: false }, () => toOnnxGraph(program, names)));
    } finally {
      undoAll(undos)();
    }
  });
  return graph as OnnxGraph;
}

const isWeights = (name: string) => name.includes(".safetensors");

/** Everything that `savePretrained` writes but the weights, unless the folder has some, which would be out of date. */
function saveDescription(model: Savable, folder: string): void {
  if (existsSync(folder) && readdirSync(folder).some(isWeights)) return model.savePretrained(folder);
  const scratch = mkdtempSync(join(tmpdir(), "trencadis-onnx-"));
  try {
    model.savePretrained(scratch, { dtype: "float32" });
    for (const name of readdirSync(scratch)) {
      if (!isWeights(name)) writeFileAtomic(join(folder, name), readFileSync(join(scratch, name)));
    }
  } finally {
    removeFolder(scratch);
  }
}

/** What transformers.js needs to prepare a classifier's inputs as training did. */
function describeInputs(model: Classifier, folder: string): void {
  const { inputs } = model.signature;
  const tokenizerConfig = join(folder, TOKENIZER_CONFIG_FILE);
  if (inputs?.kind === "text" && existsSync(tokenizerConfig)) {
    writeFileAtomic(
      tokenizerConfig,
      asJson({ ...readJsonObject(tokenizerConfig), model_max_length: inputs.maxLength }),
    );
  }
  if (inputs?.kind !== "image" || "config" in model) return;
  // transformers.js runs the graph of any image classifier alike, but only under a model_type that it knows.
  const config = { model_type: "resnet", architectures: [model.constructor.name], id2label: { ...model.classes } };
  writeFileAtomic(join(folder, CONFIG_FILE), asJson(config));
  writeFileAtomic(join(folder, PREPROCESSOR_FILE), asJson(preprocessorConfig(inputs)));
}

/** Writes a classifier, a language model or a bare backbone as a folder that transformers.js or onnxruntime loads. */
export function exportOnnx(model: Module, folder: string, options?: OnnxOptions): void {
  const { dtype } = parseOptions("exportOnnx", onnxOptions, options);
  if (typeof folder !== "string" || folder === "") throw new UsageError("exportOnnx needs the path of a folder.");
  const graph = graphOf(model);
  writeFileAtomic(join(folder, ONNX_FILE), encodeModel(graph));
  if (dtype === "q8") writeFileAtomic(join(folder, EIGHT_BIT_FILE), encodeModel(withEightBitWeights(graph)));
  else removeFile(join(folder, EIGHT_BIT_FILE));
  saveDescription(model as Savable, folder);
  if (model instanceof Classifier) describeInputs(model, folder);
}
