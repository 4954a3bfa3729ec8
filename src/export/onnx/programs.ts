/** How each kind of model is called, with the inputs and outputs that transformers.js expects. */
import * as tf from "@tensorflow/tfjs";
import { plainImageSettings, readImageSettings } from "../../data/images/settings.js";
import type { Tokenizer } from "../../data/index.js";
import { inputWidth } from "../../data/table-inputs.js";
import { DecoderCache, type LayerCache } from "../../models/decoder-cache.js";
import type { LanguageModel } from "../../models/decoder.js";
import { Backbone, origins } from "../../models/families/backbone.js";
import type { ModelConfig, ModelInputs } from "../../models/families/index.js";
import { familyOf } from "../../models/families/registry.js";
import { CausalLM, Llama } from "../../models/index.js";
import { Classifier } from "../../models/tasks/classifier.js";
import { PretrainedClassifier } from "../../models/tasks/pretrained-classifier.js";
import { StackClassifier } from "../../models/tasks/stack-classifier.js";
import { TokenBuffer, type Module } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";
import type { GraphBuilder } from "./builder.js";
import type { MakeInput, Program } from "./convert.js";
import { MASK_INPUT, POSITIONS_INPUT } from "./ops/transformer.js";
import { ALL_TOKENS, BATCH, PAST, TOKENS, type Size } from "./sizes.js";
import { addTableInput, TABLE_INPUT } from "./table-input.js";

const USUAL_IMAGE_SIZE = 224;
/** Between [batch, tokens, heads, width] and [batch, heads, tokens, width], either way. */
const SWAP_HEADS = [0, 2, 1, 3];

const idsInput = (input: MakeInput, config: ModelConfig) =>
  input("input_ids", [BATCH, TOKENS], (at) => at % config.vocab_size);

function textInputs(input: MakeInput, config: ModelConfig): ModelInputs {
  return {
    inputIds: idsInput(input, config),
    attentionMask: input(MASK_INPUT, [BATCH, TOKENS], () => 1),
    ...(config.type_vocab_size > 1 && { tokenTypeIds: input("token_type_ids", [BATCH, TOKENS], (at) => at % 2) }),
  };
}

const imageInput = (input: MakeInput, [height, width]: number[], channels = 3) =>
  tf.transpose(input("pixel_values", [BATCH, channels, height, width]), [0, 2, 3, 1]);

/** The token that a tokenizer puts after every text, if it has one. */
function endTokenOf(tokenizer?: Tokenizer): number | undefined {
  const added = Array.from(tokenizer?.encode("", { addSpecialTokens: true }) ?? []);
  return added.length > 1 ? added.at(-1) : undefined;
}

/** transformers.js cuts off the end token with the rest of an over-long text. This puts it back, as training had it. */
const idsEndingIn = (end: number, maxLength: number) => (graph: GraphBuilder, shape: Size[]) => {
  const ids = graph.input("input_ids", "int64", shape);
  const isFull = graph.op("Equal", [graph.int(TOKENS), graph.int(maxLength)]);
  const isLast = graph.op("Equal", [graph.range(0, TOKENS), graph.int(maxLength - 1)]);
  const isCut = graph.op("And", [graph.op("And", [isFull, isLast]), graph.cast(MASK_INPUT, "bool")]);
  return graph.op("Where", [isCut, graph.int(end), ids]);
};

/** Takes the earlier tokens from an input of the graph, and gives all of them to an output. */
class GraphBuffer extends TokenBuffer {
  constructor(
    private readonly name: string,
    private readonly cache: GraphCache,
  ) {
    super();
    this.length = cache.length;
  }

  override append(values: tf.Tensor): tf.Tensor {
    const [, , heads, width] = values.shape as number[];
    const past = this.cache.input(`past_key_values.${this.name}`, [BATCH, heads, PAST, width]);
    const all = tf.concat([past, tf.transpose(values, SWAP_HEADS)], 2);
    this.cache.present[`present.${this.name}`] = all;
    this.length = all.shape[2] as number;
    return tf.transpose(all, SWAP_HEADS);
  }
}

class GraphCache extends DecoderCache {
  /** They are disposed by the time that they are read, but a trace only needs to know which tensors they were. */
  readonly present: Record<string, tf.Tensor> = {};

  constructor(
    readonly input: MakeInput,
    private readonly past: number,
  ) {
    super();
  }

  override get length(): number {
    return this.past;
  }

  override layer(index: number): LayerCache {
    return { keys: new GraphBuffer(`${index}.key`, this), values: new GraphBuffer(`${index}.value`, this) };
  }
}

const languageProgram = ({ config, model, lm_head: head }: LanguageModel): Program => ({
  run(input) {
    const ids = idsInput(input, config);
    const mask = input(MASK_INPUT, [BATCH, ALL_TOKENS], () => 1);
    input(POSITIONS_INPUT, [BATCH, TOKENS], () => 0);
    const cache = new GraphCache(input, (mask.shape[1] as number) - (ids.shape[1] as number));
    return { logits: head.forward(model.forward(ids, cache)), ...cache.present };
  },
});

function backboneProgram(model: Backbone): Program {
  const { config } = model;
  if (familyOf(config).input === "text") {
    return { run: (input) => ({ last_hidden_state: model.forward(textInputs(input, config)) }) };
  }
  const folder = origins.get(model)?.folder;
  const [height, width] = [config.image_size ?? USUAL_IMAGE_SIZE].flat() as number[];
  const { crop } = (folder && readImageSettings(folder)) || plainImageSettings(height, width);
  return {
    run(input) {
      const hidden = model.forward({ pixelValues: imageInput(input, crop, config.num_channels) });
      return { last_hidden_state: hidden.rank === 4 ? tf.transpose(hidden, [0, 3, 1, 2]) : hidden };
    },
  };
}

function classifierProgram(model: Classifier): Program {
  const { inputs } = model.signature;
  const calling = (make: (input: MakeInput) => unknown): Program => ({
    run: (input) => ({ logits: model.forward(make(input) as tf.Tensor) }),
  });
  const config = model instanceof PretrainedClassifier ? model.config : undefined;
  if (inputs?.kind === "text" && config) {
    const end = endTokenOf(model.tokenizer);
    const prepare = end === undefined ? undefined : { input_ids: idsEndingIn(end, inputs.maxLength) };
    return { ...calling((input) => textInputs(input, config)), prepare };
  }
  if (inputs?.kind === "image") return calling((input) => imageInput(input, inputs.crop, config?.num_channels));
  if (inputs?.kind === "table") {
    const program = calling((input) => input(TABLE_INPUT, [BATCH, inputWidth(inputs)]));
    return { ...program, prepare: { [TABLE_INPUT]: (graph) => addTableInput(graph, inputs) } };
  }
  if (model instanceof StackClassifier) return calling((input) => input(TABLE_INPUT, [BATCH, ...model.inputShape]));
  throw new UsageError(`This ${model.constructor.name} does not know its inputs yet. Train it before exporting it.`);
}

export function programOf(model: Module): Program {
  if (model instanceof Classifier) return classifierProgram(model);
  if (model instanceof CausalLM || model instanceof Llama) return languageProgram(model);
  if (model instanceof Backbone) return backboneProgram(model);
  throw new UsageError(
    `ONNX export takes a classifier, a CausalLM or a model from AutoModel, not a ${Object(model).constructor.name}.`,
  );
}
