import { z } from "zod";

export const MAX_NEW_TOKENS = 1_000_000;

export const samplingOptions = z.strictObject({
  maxNewTokens: z.int().nonnegative().max(MAX_NEW_TOKENS).default(200).describe("How many tokens to write at most."),
  temperature: z.number().nonnegative().optional().describe("Lower is more predictable; 0 takes the likeliest token."),
  topK: z.int().nonnegative().optional().describe("Choose among only this many of the likeliest tokens; 0 for all."),
  topP: z.number().positive().max(1).optional().describe("Choose among the likeliest tokens that add up to this."),
  minP: z.number().min(0).max(1).optional().describe("Drop tokens less likely than this share of the likeliest."),
  repetitionPenalty: z.number().positive().optional().describe("Above 1, tokens already in the text are less likely."),
  noRepeatNgramSize: z.int().nonnegative().optional().describe("No run of this many tokens comes twice; 0 allows any."),
  minNewTokens: z.int().nonnegative().optional().describe("Write at least this many tokens before an end token."),
  seed: z.int().optional().describe("Makes the sample repeatable."),
  stop: z.array(z.string().min(1)).optional().describe("End before any of these texts."),
  ignoreEos: z.boolean().default(false).describe("Go on past the model's end token."),
  contextLength: z.int().positive().optional().describe("The most tokens that the model reads at once."),
});

export type SamplingOptions = z.input<typeof samplingOptions>;

/** Sorting a whole vocabulary takes longer than a forward pass, so only weights above a floor are sorted. */
const FLOORS = [1e-2, 1e-4, 1e-6, 1e-9, 0];

function likeliest(weights: Float64Array, isEnough: (count: number, mass: number) => boolean): number[] {
  let ids: number[] = [];
  for (const floor of FLOORS) {
    ids = [];
    let mass = 0;
    for (let id = 0; id < weights.length; id++) {
      if (weights[id] < floor) continue;
      ids.push(id);
      mass += weights[id];
    }
    if (isEnough(ids.length, mass)) break;
  }
  return ids.sort((a, b) => weights[b] - weights[a]);
}

/** Applies top-k, top-p and min-p, in transformers' order. */
function shortlist(weights: Float64Array, total: number, { topK, topP = 1, minP = 0 }: SamplingOptions): number[] {
  const massOf = (ids: number[]) => ids.reduce((sum, id) => sum + weights[id], 0);
  let ids: number[] = [];
  if (topK) ids = likeliest(weights, (count) => count >= topK).slice(0, topK);
  else if (topP < 1) ids = likeliest(weights, (_, mass) => mass >= topP * total);
  else for (let id = 0; id < weights.length; id++) ids.push(id);
  if (topP < 1) {
    let wanted = topP * (topK ? massOf(ids) : total);
    ids = ids.slice(0, ids.findIndex((id) => (wanted -= weights[id]) <= 0) + 1 || undefined);
  }
  return minP > 0 ? ids.filter((id) => weights[id] >= minP) : ids;
}

/** The token at `draw`, a number from 0 up to 1, in the distribution that the logits give. */
export function sampleToken(logits: ArrayLike<number>, draw: number, options: SamplingOptions): number {
  const { temperature = 1 } = options;
  let best = 0;
  for (let id = 1; id < logits.length; id++) if (logits[id] > logits[best]) best = id;
  if (temperature === 0) return best;
  const weights = new Float64Array(logits.length);
  let total = 0;
  for (let id = 0; id < logits.length; id++) total += weights[id] = Math.exp((logits[id] - logits[best]) / temperature);
  const ids = shortlist(weights, total, options);
  let remaining = draw * ids.reduce((sum, id) => sum + weights[id], 0);
  return ids.find((id) => (remaining -= weights[id]) < 0) ?? best;
}
