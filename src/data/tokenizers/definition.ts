/** The parts of a tokenizer.json, in its own spelling. */

/** A normalizer, pre-tokenizer, post-processor or decoder. Its other keys depend on its type. */
export interface Step {
  type: string;
  [key: string]: unknown;
}

export interface AddedToken {
  id: number;
  content: string;
  single_word: boolean;
  lstrip: boolean;
  rstrip: boolean;
  normalized: boolean;
  special: boolean;
}

export interface Model {
  type: string;
  /** Ids by token, or for Unigram each token with its score. */
  vocab: Record<string, number> | [string, number][];
  merges?: (string | [string, string])[];
  unk_token?: string | null;
  unk_id?: number | null;
  [key: string]: unknown;
}

export interface Definition {
  added_tokens: AddedToken[];
  normalizer: Step | null;
  pre_tokenizer: Step | null;
  model: Model;
  post_processor: Step | null;
  decoder: Step | null;
}

/** The keys of a tokenizer_config.json. */
export type Settings = Record<string, unknown>;

/** A tokenizer whole, with everything that its folder's files say already applied. */
export interface TokenizerSource {
  definition: Definition;
  settings: Settings;
}

/** A step, or the steps inside it if it is a sequence. */
export function stepsOf(step: Step | null): Step[] {
  if (step?.type !== "Sequence") return step ? [step] : [];
  return ((step.normalizers ?? step.pretokenizers ?? step.processors ?? step.decoders) as Step[]).flatMap(stepsOf);
}

export const idsByToken = ({ vocab }: Model): Map<string, number> =>
  new Map(Array.isArray(vocab) ? vocab.map(([token], id) => [token, id]) : Object.entries(vocab));
