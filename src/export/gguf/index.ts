/** A language model as one GGUF file, for llama.cpp and what is built on it. */
import { basename } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { GgufLayout } from "../../models/families/family.js";
import { families, familyOf } from "../../models/families/registry.js";
import { CausalLM } from "../../models/index.js";
import { savableTokenizer } from "../../models/pretrained/companions.js";
import { withWholeModel } from "../../models/pretrained/save-split.js";
import { warnOfUnsavedPatches } from "../../quantization/inc/saving.js";
import { exportWeights } from "../../quantization/lora/export.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { writeGguf, type GgufTensor } from "./file.js";
import { BLOCK, TENSOR_TYPES } from "./tensor-types.js";
import { tokenizerKeys } from "./tokenizer.js";

const ggufOptions = z.strictObject({
  /** How the matrices are stored. Norms and biases are always float32. */
  dtype: z.enum(["float16", "bfloat16", "float32", "q8_0"]).default("float16"),
});

export type GgufOptions = z.input<typeof ggufOptions>;
type Dtype = keyof typeof TENSOR_TYPES;

const QUANTIZATION_VERSION = 2;

function layoutOf(model: CausalLM): GgufLayout {
  const refuse = (problem: string): never => {
    throw new UsageError(`This model cannot be saved as GGUF. ${problem}`);
  };
  if (!(model instanceof CausalLM)) refuse("The format is for language models. For a classifier, use onnx.");
  const able = families().flatMap(({ gguf, modelType }) => (gguf ? modelType : []));
  const { gguf } = familyOf(model.config);
  return (
    gguf?.(model.config, refuse) ??
    refuse(`Its model_type is ${model.config.model_type}, and these can be: ${able.join(", ")}.`)
  );
}

/** `make` gives the tensor in float32. */
function describe(name: string, shape: number[], wanted: Dtype, make: () => tf.Tensor): GgufTensor {
  const dtype = shape.length < 2 ? "float32" : wanted === "q8_0" && shape[1] % BLOCK !== 0 ? "float16" : wanted;
  const { id, bytesPerValue, max, encode } = TENSOR_TYPES[dtype];
  function bytes(): Uint8Array {
    const tensor = make();
    const largest = tf.max(tf.abs(tensor)).dataSync()[0];
    if (largest <= max) return encode(tensor);
    const fix = Number.isFinite(largest)
      ? `, which ${dtype} cannot. Use the dtype bfloat16`
      : ". Export an earlier checkpoint";
    throw new UsageError(`The weight ${name} holds ${largest}${fix}.`);
  }
  return {
    name,
    shape,
    type: id,
    byteLength: tf.util.sizeFromShape(shape) * bytesPerValue,
    bytes: () => tf.tidy(bytes),
  };
}

/** Writes a GGUF file with the model's weights, tokenizer and chat template. Adapters are merged. */
export function exportGguf(model: CausalLM, path: string, options?: GgufOptions): void {
  const { dtype } = parseOptions("exportGguf", ggufOptions, options);
  if (typeof path !== "string" || path === "") throw new UsageError("exportGguf needs the path of a file.");
  const layout = layoutOf(model);
  const { vocab_size: vocabulary } = model.config;
  const tokenizer = savableTokenizer({ tokenizer: model.tokenizer }, vocabulary);
  if (!tokenizer) throw new UsageError("A GGUF file holds its tokenizer, so the model needs a PretrainedTokenizer.");
  const metadata = {
    "general.architecture": layout.architecture,
    "general.type": "model",
    "general.name": basename(path, ".gguf"),
    "general.file_type": TENSOR_TYPES[dtype].fileType,
    "general.quantization_version": QUANTIZATION_VERSION,
    ...Object.fromEntries(
      Object.entries(layout.metadata).map(([key, value]) => [`${layout.architecture}.${key}`, value]),
    ),
    ...tokenizerKeys(tokenizer, vocabulary, model.endTokens),
  };
  withWholeModel(model, (whole) => {
    const weights = Object.entries(exportWeights(whole, "float32", "float32").weights).map(
      ([weight, { shape, make }]) => {
        const name = layout.nameOf(weight);
        if (name === undefined)
          throw new UsageError(`llama.cpp's ${layout.architecture} has no place for the weight ${weight}.`);
        const order = layout.rowOrder?.(weight, shape[0]);
        return describe(name, shape, dtype, () => (order ? tf.gather(make(), order) : make()));
      },
    );
    const constants = Object.entries(layout.constants ?? {}).map(([name, values]) =>
      describe(name, [values.length], dtype, () => tf.tensor1d(values)),
    );
    writeGguf(path, metadata, [...constants, ...weights]);
    warnOfUnsavedPatches(model, path);
  });
}
