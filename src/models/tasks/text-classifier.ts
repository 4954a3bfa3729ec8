import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { PretrainedTokenizer } from "../../data/index.js";
import { inputsOf, type Signature } from "../../data/signature.js";
import type { TextInputs } from "../../data/text-inputs.js";
import { startInEvalMode } from "../../nn/modes.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { ModelInputs } from "../families/index.js";
import { resolveModel } from "../hub/index.js";
import { type Loadable, loadAs } from "../pretrained/load-as.js";
import type { LoadOptions } from "../pretrained/load.js";
import type { SaveOptions } from "../pretrained/save.js";
import { type Internals, PretrainedClassifier, pretrainedOptions } from "./pretrained-classifier.js";

const USUAL_MAX_LENGTH = 512;

/** Gives a text, or a pair of texts, one class, several labels or a number. */
export class TextClassifier extends PretrainedClassifier<TextInputs> {
  static readonly options = z.strictObject({
    ...pretrainedOptions,
    tokenizer: z
      .custom<PretrainedTokenizer>((value) => value instanceof PretrainedTokenizer, "expected a PretrainedTokenizer")
      .optional()
      .describe("Turns text into ids. By default, the pretrained model's."),
  });

  declare tokenizer?: PretrainedTokenizer;

  constructor(options: z.input<typeof TextClassifier.options>);
  /** @internal */
  constructor(options: z.input<typeof TextClassifier.options>, internals?: Internals);
  constructor(options: z.input<typeof TextClassifier.options>, internals: Internals = {}) {
    const { tokenizer, ...settings } = parseOptions("TextClassifier", TextClassifier.options, options);
    super("sequenceClassification", settings, internals);
    const { folder, maxLength } = this.network;
    this.tokenizer = tokenizer ?? (folder === undefined ? undefined : new PretrainedTokenizer({ path: folder }));
    const [tokens, rows] = [this.tokenizer?.vocabSize ?? 0, Reflect.get(this.config, "vocab_size") as number];
    if (tokens > rows) {
      this.dispose();
      throw new UsageError(
        `The tokenizer has ${tokens} tokens, but the model has only ${rows}. Use the tokenizer that came with it.`,
      );
    }
    const longest = Math.min(maxLength, this.tokenizer?.modelMaxLength ?? Infinity);
    this.start({ kind: "text", columns: ["text"], maxLength: Number.isFinite(longest) ? longest : USUAL_MAX_LENGTH });
  }

  /** Loads a model from the hub or a folder, with its tokenizer and class names. It is in evaluation mode. */
  static async fromPretrained<Model extends TextClassifier = TextClassifier>(
    this: Loadable<Model>,
    source: string,
    options: LoadOptions = {},
  ): Promise<Model> {
    await resolveModel(source, { revision: options.revision });
    return startInEvalMode(loadAs(this, TextClassifier, source, options).announceFresh());
  }

  override forward(inputs: ModelInputs | tf.Tensor): tf.Tensor {
    // Some tokenizers mark the second text of a pair for a model that has no use for it.
    const hasTypes = "type_vocab_size" in this.config;
    return super.forward(hasTypes || !("tokenTypeIds" in inputs) ? inputs : { ...inputs, tokenTypeIds: undefined });
  }

  savePretrained(folder: string, options?: SaveOptions): void {
    this.save(folder, { tokenizer: this.tokenizer }, options);
  }

  override loadFittedState(state: State): void {
    if (state.tokenizer) this.tokenizer = PretrainedTokenizer.fromState(state.tokenizer as State);
    super.loadFittedState(state);
  }

  protected override blueprint(): object {
    return { ...super.blueprint(), tokenizer: this.tokenizer?.toState() };
  }

  protected override adapt(next: Partial<Signature>): void {
    const { maxLength = 0 } = inputsOf("text", next.inputs, "TextClassifier") ?? {};
    if (maxLength > this.network.maxLength) {
      throw new UsageError(
        `maxLength is ${maxLength}, but this model takes at most ${this.network.maxLength} tokens. Lower it.`,
      );
    }
    super.adapt(next);
  }
}
