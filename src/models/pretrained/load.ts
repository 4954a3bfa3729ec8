import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BYTES_PER_VALUE } from "../../backend/index.js";
import type { TensorSlice } from "../../io/slices.js";
import { Embedding, Linear, RMSNorm } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { isParameter } from "../../nn/variables.js";
import { QuantizedLinear } from "../../quantization/tensors/quantized-linear.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { LanguageModel } from "../decoder.js";
import type { LlamaConfig } from "../llama-config.js";
import { shardedLoad, shardedLoadOptions } from "../llama-shards.js";
import { checkFitsInMemory, paddingIndexOf, type Layer, type Parts } from "../parts.js";
import { readConfig } from "./folder.js";
import { QuantizedWeights } from "./quantized-weights.js";
import { savedStorage, WeightReader } from "./read-weight.js";
import { WeightFiles } from "./weight-files.js";

const hook = <Hook>() => z.custom<Hook>((value) => typeof value === "function", "expected a function").optional();

export const dtypeSchema = z.enum(["float32", "bfloat16", "float16", "auto"]);

const loadOptions = z.strictObject({
  /** How weights are stored. "auto" keeps each as it was saved. */
  dtype: dtypeSchema.default("float32"),
  /** The part of a weight or bias to read. The rest is never touched. */
  slice: hook<(name: string, shape: number[], config: LlamaConfig) => TensorSlice | undefined>(),
  /** Splits the model over a group of ranks, each of which reads only its own slices. */
  tensorParallel: shardedLoadOptions.optional(),
  /** Gets each plain layer as soon as it is read, and may return what takes its place. It frees the weights that it drops. */
  convert: hook<(path: string, layer: Linear | Embedding, config: LlamaConfig) => Layer | undefined | void>(),
});

export type LoadOptions = z.input<typeof loadOptions>;

/** Old releases of transformers saved the rotary frequencies. */
const isDerived = (name: string) => name.endsWith(".rotary_emb.inv_freq");

class SavedParts implements Parts {
  readonly #unread: Set<string>;
  readonly #reader = new WeightReader();
  readonly #made: { dispose(): void }[] = [];
  #quantized?: QuantizedWeights;
  #embedding?: tf.Variable;

  constructor(
    private readonly files: WeightFiles,
    private readonly config: LlamaConfig,
    private readonly options: z.output<typeof loadOptions>,
  ) {
    this.#unread = new Set(files.names.filter((name) => !isDerived(name)));
  }

  #read(name: string, shape: number[]): tf.Tensor {
    const file = this.files.fileOf(name);
    const saved = savedStorage(file, name);
    if (!tf.util.arraysEqual(file.info(name).shape, shape)) {
      throw new UsageError(
        `${file.path}: "${name}" is [${file.info(name).shape}], but config.json calls for [${shape}]. Use the config and weights of one model.`,
      );
    }
    this.#unread.delete(name);
    const { dtype, slice } = this.options;
    return this.#reader.read(file, name, dtype === "auto" ? saved : dtype, slice?.(name, shape, this.config));
  }

  #parameter(name: string, shape: number[]): tf.Variable {
    const variable = tf.tidy(() => tf.variable(this.#read(name, shape)));
    isParameter(variable);
    this.#made.push(variable);
    return variable;
  }

  #converted(path: string, layer: Linear | Embedding): Layer {
    const result = this.options.convert?.(path, layer, this.config) ?? layer;
    this.#made.push(result);
    return result;
  }

  embedding(path: string): Layer {
    const { vocab_size: vocabulary, hidden_size: width, tie_word_embeddings: isTied } = this.config;
    // Some tools save a tied matrix under the head's name only.
    const isUnderHead = isTied && !this.files.has(`${path}.weight`) && this.files.has("lm_head.weight");
    const weight = this.#parameter(isUnderHead ? "lm_head.weight" : `${path}.weight`, [vocabulary, width]);
    this.#embedding = weight;
    const [rows, columns] = weight.shape;
    const paddingIdx = rows === vocabulary ? paddingIndexOf(this.config) : undefined;
    return this.#converted(path, new Embedding(rows, columns, { weight, paddingIdx }));
  }

  linear(path: string, inputs: number, outputs: number, hasBias: boolean): Layer {
    const quantized = (this.#quantized ??= new QuantizedWeights(this.files));
    const [name, shape] = [`${path}.weight`, [outputs, inputs]];
    if (quantized.has(name)) {
      const weight = quantized.read(name, shape, this.options.slice?.(name, shape, this.config));
      this.#made.push(weight);
      for (const part of quantized.partsOf(name)) this.#unread.delete(part);
      return new QuantizedLinear(weight, hasBias ? this.#parameter(`${path}.bias`, [outputs]) : undefined);
    }
    const weight = this.#parameter(name, shape);
    return this.#linear(path, weight, hasBias && this.#parameter(`${path}.bias`, [outputs]));
  }

  tiedHead(path: string): Layer {
    // Where the matrix was saved twice, this copy is still unread.
    if (this.#unread.delete(`${path}.weight`) && !this.files.areEqual(`${path}.weight`, "model.embed_tokens.weight")) {
      throw new UsageError(
        `${this.files.folder} has different weights for the head and the embedding. Set tie_word_embeddings to false in its config.json.`,
      );
    }
    return this.#linear(path, this.#embedding as tf.Variable, false);
  }

  #linear(path: string, weight: tf.Variable, bias: tf.Variable | false): Layer {
    return this.#converted(path, new Linear(weight.shape[1] as number, weight.shape[0], { weight, bias }));
  }

  norm(path: string): RMSNorm {
    const { hidden_size: width, rms_norm_eps: eps } = this.config;
    const norm = new RMSNorm(width, { eps });
    norm.weight.dispose();
    norm.weight = this.#parameter(`${path}.weight`, [width]);
    return norm;
  }

  checkAllRead(): void {
    if (this.#unread.size === 0) return;
    throw new UsageError(
      `${this.files.folder} holds ${listNames([...this.#unread], 3)}, for which config.json has no place. Use the config and weights of one model.`,
    );
  }

  discard(): void {
    for (const made of this.#made) if (!(made instanceof tf.Variable && made.isDisposed)) made.dispose();
  }
}

/** Gives `build` the config and the layers of a folder. If anything is wrong, what was read is freed. */
export function loadWeights<Model extends Pick<LanguageModel, "model" | "lm_head">>(
  folder: string,
  options: LoadOptions | undefined,
  build: (config: LlamaConfig, parts: Parts) => Model,
): Model {
  const settings = parseOptions("fromPretrained", loadOptions, options);
  const config = readConfig(folder);
  const shards = settings.tensorParallel && shardedLoad(config, settings.tensorParallel);
  if (shards && settings.slice) throw new UsageError("fromPretrained: give slice or tensorParallel, not both.");
  settings.slice ??= shards?.slice;
  const files = new WeightFiles(folder);
  const parts = new SavedParts(files, config, settings);
  try {
    if (!settings.slice && !settings.convert) {
      const bytes = BYTES_PER_VALUE[settings.dtype === "auto" ? "bfloat16" : settings.dtype];
      checkFitsInMemory(folder, config, bytes, "Load it in a lower precision.");
    }
    const model = build(config, parts);
    parts.checkAllRead();
    shards?.connect(model);
    return model;
  } catch (error) {
    parts.discard();
    throw error;
  } finally {
    files.close();
  }
}
