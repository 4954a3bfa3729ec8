import { createHash } from "node:crypto";
import { basename } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State } from "../support/state.js";
import { ChatEncoder, type EncodedChat } from "./chats/encoder.js";
import { readChats } from "./chats/records.js";
import type { Batch } from "./collate.js";
import type { DataContext, DataStage } from "./data-module.js";
import type { BatchDataset } from "./datasets.js";
import { splitSamples } from "./held-out.js";
import { warnOfTrainedSamples } from "./labeled-data.js";
import { PretrainedTokenizer } from "./pretrained-tokenizer.js";
import { type Origin, originSchema } from "./signature.js";
import { checkShares, commonOptions, SplitData } from "./split-data.js";
import { ByteTokenizer, tokenizerIdentity, type Tokenizer } from "./tokenizer.js";

const IGNORED_LABEL = -100;
const BYTES = new ByteTokenizer();
const USUAL_VAL_SHARE = 0.05;
/** A smaller file needs all of its chats for training. */
const LEAST_TO_HOLD_OUT = 100;

/** Padding goes at the end, where causal attention never reads it. */
function batchesOf(chats: EncodedChat[], padding: number): BatchDataset<Batch> {
  return {
    length: chats.length,
    getBatch(indices) {
      const width = indices.reduce((most, index) => Math.max(most, chats[index].ids.length - 1), 1);
      const xs = new Int32Array(indices.length * width).fill(padding);
      const ys = new Int32Array(xs.length).fill(IGNORED_LABEL);
      indices.forEach((index, row) => {
        const { ids, isAnswer } = chats[index];
        xs.set(ids.subarray(0, -1), row * width);
        for (let at = 1; at < ids.length; at++) if (isAnswer[at]) ys[row * width + at - 1] = ids[at];
      });
      const shape = [indices.length, width];
      return { xs: tf.tensor(xs, shape, "int32"), ys: tf.tensor(ys, shape, "int32") };
    },
  };
}

/** Of the prompts, which stay the same under another maxLength. */
function fingerprintOf(chats: EncodedChat[]): string {
  const hash = createHash("sha256");
  for (const { ids, isAnswer } of chats) hash.update(`${ids.subarray(0, isAnswer.indexOf(1, 1))}\n`);
  return hash.digest("hex").slice(0, 16);
}

const file = (description: string) => z.string().min(1).meta({ path: true }).describe(description);
const field = (description: string) => z.string().min(1).optional().describe(description);

/**
 * Conversations for a CausalLM. `xs` holds int32 ids [batch, tokens] from the model's chat template. `ys` holds the
 * ids that follow them where those belong to an answer or end it, and -100 elsewhere.
 */
export class ChatData extends SplitData {
  static readonly options = z.strictObject({
    path: file("JSON Lines, JSON, CSV or Parquet, with messages, or prompt and completion, in each record."),
    valPath: file("Chats for validation, in place of valShare.").optional(),
    testPath: file("Chats for testing, in place of testShare.").optional(),
    messages: field('The field that holds a list of messages. By default, "messages" or "conversations".'),
    prompt: field('The field that holds what the user says. By default, "prompt".'),
    completion: field('The field that holds the answer. By default, "completion".'),
    encoding: commonOptions.encoding,
    maxLength: z
      .int()
      .min(2)
      .max(2 ** 20)
      .default(512)
      .describe("A chat with more tokens loses its end."),
    batchSize: commonOptions.batchSize(4),
    valShare: commonOptions.testShare
      .unwrap()
      .optional()
      .describe(
        `Share held out for validation. By default ${USUAL_VAL_SHARE}, or none of under ${LEAST_TO_HOLD_OUT} chats.`,
      ),
    testShare: commonOptions.testShare,
    splitSeed: z.int().default(0).describe("Chooses which chats are held out."),
    shuffle: commonOptions.shuffle,
  });

  /** The tokenizer in use: the model's, or bytes where it has none. */
  tokenizer: Tokenizer = BYTES;
  override endTokens: number[] = [];
  protected readonly settings: z.output<typeof ChatData.options>;
  /** How the file is split now, and how it was for the weights that are about to be used. */
  #split?: { origin: Origin; total: number };
  #trained?: Origin;

  constructor(options: z.input<typeof ChatData.options>) {
    super();
    this.settings = parseOptions("ChatData", ChatData.options, options);
    const { valShare = 0, testShare, valPath, testPath, messages, prompt, completion } = this.settings;
    checkShares("ChatData", { valShare, testShare });
    const twice = valPath && valShare > 0 ? "val" : testPath && testShare > 0 ? "test" : undefined;
    if (twice) throw new UsageError(`ChatData has both ${twice}Path and ${twice}Share. Remove one of them.`);
    if (messages && (prompt || completion)) {
      throw new UsageError("ChatData reads either messages, or prompt and completion. Remove one of them.");
    }
  }

  override async setup(stage: DataStage = "fit", { tokenizer = BYTES }: DataContext = {}): Promise<void> {
    const trained = this.#trained;
    this.#trained = undefined;
    if (!this.splits || tokenizer !== this.tokenizer) await this.#prepare(tokenizer);
    if (!trained || !this.#split) return;
    const { origin, total } = this.#split;
    const splitAs = (settings: Origin) => splitSamples(origin.name, total, settings);
    warnOfTrainedSamples(trained, origin, stage, splitAs(origin), splitAs);
  }

  override fittedState(): State | undefined {
    return this.#split && { origin: this.#split.origin };
  }

  override loadFittedState(state: State): void {
    this.#trained = originSchema.safeParse(state.origin).data;
  }

  async #prepare(tokenizer: Tokenizer): Promise<void> {
    const { path, valPath, testPath, testShare, splitSeed, maxLength } = this.settings;
    const encoder = new ChatEncoder(tokenizer, maxLength);
    const chats = await this.#read(path, encoder);
    const { valShare = valPath || chats.length < LEAST_TO_HOLD_OUT ? 0 : USUAL_VAL_SHARE } = this.settings;
    const rows = splitSamples(path, chats.length, { valShare, testShare, splitSeed });
    const origin = {
      name: basename(path),
      fingerprint: fingerprintOf(chats),
      valShare,
      testShare,
      splitSeed,
      stratify: false,
    };
    this.#split = { origin, total: chats.length };
    // The tokenizer's own padding token may lie past the model's vocabulary.
    const split = async (indices: number[], own?: string) =>
      batchesOf(own ? await this.#read(own, encoder) : indices.map((index) => chats[index]), tokenizer.eosTokenId ?? 0);
    this.splits = {
      train: await split(rows.train),
      val: await split(rows.val, valPath),
      test: await split(rows.test, testPath),
    };
    this.tokenizer = tokenizer;
    this.endTokens = [...encoder.endTokens];
  }

  override savedSettings() {
    const source = this.tokenizer instanceof PretrainedTokenizer ? this.tokenizer.template?.source : undefined;
    const chatTemplate = source && createHash("sha256").update(source).digest("hex").slice(0, 12);
    return { tokenizer: tokenizerIdentity(this.tokenizer), chatTemplate };
  }

  override trainingSettings() {
    const { maxLength, valShare, testShare, splitSeed, messages, prompt, completion } = this.settings;
    return { maxLength, valShare, testShare, splitSeed, messages, prompt, completion };
  }

  async #read(path: string, encoder: ChatEncoder): Promise<EncodedChat[]> {
    const { maxLength } = this.settings;
    const chats = await readChats(path, this.settings);
    const unanswered = chats.filter(({ answers }) => answers.length === 0);
    if (unanswered.length === chats.length) {
      throw new UsageError(
        `${path} has no answer to learn. An answer is a completion, or a message with the role "assistant".`,
      );
    }
    if (unanswered.length > 0) {
      warnOnce(
        `${unanswered.length} of ${chats.length} chats have no answer and are left out. The first is ${unanswered[0].place}.`,
      );
    }
    const encoded = chats.filter(({ answers }) => answers.length > 0).map((chat) => encoder.encode(chat));
    const kept = encoded.filter(({ isAnswer }) => isAnswer.includes(1, 1));
    if (kept.length === 0)
      throw new UsageError(`No answer in ${path} starts within maxLength (${maxLength}) tokens. Raise it.`);
    const [cut, lost] = [encoded.filter(({ wasCut }) => wasCut).length, encoded.length - kept.length];
    if (cut > 0) {
      const dropped = lost > 0 ? ` ${lost} of them have no answer left, and are left out.` : "";
      warnOnce(`${cut} of ${encoded.length} chats in ${path} are cut at maxLength (${maxLength}) tokens.${dropped}`);
    }
    return kept;
  }
}
