/** How much of each layer every rank gets. */
import { z } from "zod";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { evenSizes } from "../sizes.js";

/** The grain on a CPU, as bench/grains.js measures it. */
export const DEFAULT_GRAIN = 32;
export const MAX_RANKS = 4096;
export const SHARD_POLICIES = ["balanced", "deepspeed"] as const;
export type ShardPolicy = (typeof SHARD_POLICIES)[number];

export const planningOptions = z.strictObject({
  grain: z
    .int()
    .positive()
    .optional()
    .describe("Shards are multiples of this width. By default TRENCADIS_TP_GRAIN, or else the accelerator's."),
  policy: z
    .enum(SHARD_POLICIES)
    .default("balanced")
    .describe("Who gets spare heads and blocks: the ranks with the fewest bytes, or, as in DeepSpeed, the lowest."),
});
export type PlanningOptions = z.input<typeof planningOptions>;

const layerSchema = z.strictObject({
  name: z.string().optional(),
  size: z.int().positive(),
  heads: z.int().positive().optional(),
  bytesPerUnit: z.number().nonnegative().default(1),
});
const requestSchema = z.object({ layers: z.array(layerSchema), ranks: z.int().positive().max(MAX_RANKS) });

/** An axis of `size` units, each of which weighs `bytesPerUnit`. With `heads`, it is cut only between heads. */
export type ShardedLayer = z.input<typeof layerSchema>;
type Layer = z.output<typeof layerSchema>;

/** An option wins over the environment, and that over the accelerator's default. */
export function chooseGrain(option: number | undefined, fallback = DEFAULT_GRAIN): number {
  const text = process.env.TRENCADIS_TP_GRAIN?.trim();
  if (option !== undefined || !text) return option ?? fallback;
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text);
  throw new UsageError(`TRENCADIS_TP_GRAIN is "${text}". Set it to a positive whole number, such as 64, or unset it.`);
}

/** `get_shard_size`, which may leave a rank with nothing. */
function placeAsDeepSpeed({ size, heads }: Layer, ranks: number, grain: number): number[] {
  const byHeads = heads !== undefined && size % heads === 0;
  const width = byHeads ? size / heads : size >= grain ? grain : 1;
  const shares = evenSizes(Math.floor(size / width), ranks);
  return shares.map((share, rank) => share * width + (rank === ranks - 1 ? size % width : 0));
}

/** The width that stays whole. A layer too narrow to give each rank a grain is cut anywhere. */
function blockWidth({ name, size, heads }: Layer, index: number, ranks: number, grain: number): number {
  const layer = name === undefined ? `Layer ${index}` : `"${name}"`;
  if (heads !== undefined && size % heads !== 0) {
    throw new UsageError(`${layer} has the size ${size}, which ${heads} heads do not divide. Correct one of them.`);
  }
  const most = heads ?? size;
  if (most < ranks) {
    const what =
      heads === undefined ? `is only ${size} wide` : `has only ${heads} key/value ${heads === 1 ? "head" : "heads"}`;
    throw new UsageError(
      `${layer} ${what}, too few to share among ${ranks} ranks. ` +
        `Split it over at most ${most}. In training, tensorParallelSize leaves the other devices to data parallelism.`,
    );
  }
  if (heads !== undefined) return size / heads;
  return size >= grain * ranks ? grain : 1;
}

/** Every rank gets the same whole blocks of a layer. What is left goes to the lightest, heaviest blocks first. */
function placeBalanced(layers: Layer[], ranks: number, grain: number): number[][] {
  const widths = layers.map((layer, index) => blockWidth(layer, index, ranks, grain));
  const blockBytes = (index: number) => widths[index] * layers[index].bytesPerUnit;
  const spareBytes = new Array<number>(ranks).fill(0);
  const plan = new Array<number[]>(layers.length);
  for (const index of [...layers.keys()].sort((a, b) => blockBytes(b) - blockBytes(a))) {
    const { size, bytesPerUnit } = layers[index];
    const even = Math.floor(size / widths[index] / ranks) * widths[index];
    plan[index] = new Array<number>(ranks).fill(even);
    let left = size - even * ranks;
    for (const rank of [...spareBytes.keys()].sort((a, b) => spareBytes[a] - spareBytes[b])) {
      const piece = Math.min(left, widths[index]);
      plan[index][rank] += piece;
      spareBytes[rank] += piece * bytesPerUnit;
      left -= piece;
    }
  }
  return plan;
}

/** Each layer's size on each rank. */
export function planShards(layers: readonly ShardedLayer[], ranks: number, options?: PlanningOptions): number[][] {
  const request = parseOptions("planShards", requestSchema, { layers, ranks });
  const settings = parseOptions("planShards", planningOptions, options);
  const grain = chooseGrain(settings.grain);
  if (settings.policy === "balanced") return placeBalanced(request.layers, ranks, grain);
  return request.layers.map((layer) => placeAsDeepSpeed(layer, ranks, grain));
}
