import { z } from "zod";

export const samplingOptions = z.strictObject({
  maxNewTokens: z.int().nonnegative().max(1_000_000).default(200).describe("How many tokens to write."),
  temperature: z.number().nonnegative().default(1).describe("Lower is more predictable; 0 takes the likeliest token."),
  topK: z.int().positive().optional().describe("Choose among only this many of the likeliest tokens."),
  contextLength: z.int().positive().optional().describe("How many of the latest tokens the model reads."),
  seed: z.int().optional().describe("Makes the sample repeatable."),
});

export type SamplingOptions = z.input<typeof samplingOptions>;

/** The token at `draw`, a number from 0 up to 1, in the distribution that the logits give. */
export function sampleToken(
  logits: ArrayLike<number>,
  draw: number,
  { temperature = 1, topK }: SamplingOptions,
): number {
  const candidates = Array.from(logits, (_, id) => id)
    .sort((a, b) => logits[b] - logits[a])
    .slice(0, topK);
  if (temperature === 0) return candidates[0];
  const weights = candidates.map((id) => Math.exp((logits[id] - logits[candidates[0]]) / temperature));
  let remaining = draw * weights.reduce((sum, weight) => sum + weight);
  return candidates.find((_, rank) => (remaining -= weights[rank]) < 0) ?? candidates[0];
}
