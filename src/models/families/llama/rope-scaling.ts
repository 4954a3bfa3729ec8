import { z } from "zod";

const { fround } = Math;
const positive = z.number().positive();

export const ROPE_TYPES = ["default", "linear", "dynamic", "llama3", "yarn", "longrope"] as const;
const ropeType = z.enum(ROPE_TYPES, `only ${ROPE_TYPES.join(", ")} are supported`).optional();

/** `rope_scaling` of transformers 4, and `rope_parameters` of transformers 5. */
export const ropeSchema = z.strictObject({
  rope_type: ropeType,
  type: ropeType,
  rope_theta: positive.optional(),
  factor: positive.nullish(),
  original_max_position_embeddings: z.int().positive().optional(),
  low_freq_factor: positive.optional(),
  high_freq_factor: positive.optional(),
  attention_factor: positive.nullish(),
  beta_fast: positive.nullish(),
  beta_slow: positive.nullish(),
  mscale: z.number().nullish(),
  mscale_all_dim: z.number().nullish(),
  truncate: z.boolean().optional(),
  short_factor: z.array(positive).optional(),
  long_factor: z.array(positive).optional(),
  partial_rotary_factor: z.literal(1, "only 1 is supported").optional(),
});

export type RopeSettings = z.output<typeof ropeSchema>;
type RopeType = (typeof ROPE_TYPES)[number];

export const ropeTypeOf = (settings: RopeSettings): RopeType => settings.rope_type ?? settings.type ?? "default";

export const REQUIRED_ROPE_KEYS: Record<RopeType, (keyof RopeSettings)[]> = {
  default: [],
  linear: ["factor"],
  dynamic: ["factor"],
  llama3: ["factor", "low_freq_factor", "high_freq_factor"],
  yarn: [],
  longrope: ["short_factor", "long_factor"],
};

export interface Rope {
  headDim: number;
  theta: number;
  maxPositions: number;
  settings: RopeSettings;
}

export interface Frequencies {
  /** Radians a position, for each pair of a head's values. */
  rates: Float32Array;
  /** Multiplies the sines and cosines. */
  amplitude: number;
}

/** Rounded where transformers rounds, so that the angles agree at large positions too. */
const baseRates = (headDim: number, theta: number): Float32Array =>
  Float32Array.from({ length: headDim / 2 }, (_, i) => 1 / fround(theta ** fround((2 * i) / headDim)));

const clamp = (share: number) => Math.min(Math.max(share, 0), 1);

function yarn({ headDim, theta, settings }: Rope, factor: number, original: number): Frequencies {
  const pairWith = (turns: number) => (headDim * Math.log(original / (turns * 2 * Math.PI))) / (2 * Math.log(theta));
  const [fast, slow] = [pairWith(settings.beta_fast ?? 32), pairWith(settings.beta_slow ?? 1)];
  const isWhole = settings.truncate ?? true;
  const first = Math.max(isWhole ? Math.floor(fast) : fast, 0);
  const last = Math.min(isWhole ? Math.ceil(slow) : slow, headDim - 1);
  const rates = baseRates(headDim, theta).map((rate, i) => {
    const stretched = clamp((i - first) / (last - first || 0.001));
    return (rate / factor) * stretched + rate * (1 - stretched);
  });
  const gain = (weight: number) => (factor <= 1 ? 1 : 0.1 * weight * Math.log(factor) + 1);
  const { mscale, mscale_all_dim: overall } = settings;
  return {
    rates,
    amplitude: settings.attention_factor ?? (mscale && overall ? gain(mscale) / gain(overall) : gain(1)),
  };
}

/** Whether the frequencies depend on the length of the sequence. */
export const followsLength = ({ settings }: Rope): boolean => ["dynamic", "longrope"].includes(ropeTypeOf(settings));

/** The frequencies for a sequence of `length` tokens. */
export function frequenciesFor(rope: Rope, length: number): Frequencies {
  const { headDim, theta, maxPositions, settings } = rope;
  const original = settings.original_max_position_embeddings ?? maxPositions;
  const factor = settings.factor ?? maxPositions / original;
  const scaled = (change: (rate: number, pair: number) => number, amplitude = 1) => ({
    rates: baseRates(headDim, theta).map(change),
    amplitude,
  });
  switch (ropeTypeOf(settings)) {
    case "default":
      return scaled((rate) => rate);
    case "linear":
      return scaled((rate) => rate / factor);
    case "dynamic": {
      const stretch = (factor * Math.max(length, maxPositions)) / maxPositions - (factor - 1);
      return { rates: baseRates(headDim, theta * stretch ** (headDim / (headDim - 2))), amplitude: 1 };
    }
    case "llama3": {
      const { low_freq_factor: low = 1, high_freq_factor: high = 4 } = settings;
      return scaled((rate) => {
        const kept = clamp(((original * rate) / (2 * Math.PI) - low) / (high - low));
        return (rate / factor) * (1 - kept) + rate * kept;
      });
    }
    case "yarn":
      return yarn(rope, factor, original);
    case "longrope": {
      const divisors = (length > original ? settings.long_factor : settings.short_factor) as number[];
      const gain = factor <= 1 ? 1 : Math.sqrt(1 + Math.log(factor) / Math.log(original));
      return scaled((rate, pair) => rate / divisors[pair], settings.attention_factor ?? gain);
    }
  }
}
