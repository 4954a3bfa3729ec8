/** From rules and shapes to the slice of every tensor that each rank holds. No weight is read. */
import type { TensorSlice } from "../../io/slices.js";
import { sum } from "../sizes.js";
import { chooseGrain, planShards, type PlanningOptions } from "./plan-shards.js";
import { applyRules, refusePlan, type LayerShape, type RuledLayer, type ShardRule, type TensorShape } from "./rules.js";
import { findSplits, type Cut, type Split } from "./splits.js";

/** Where the pieces of one tensor are. */
export interface Placement {
  shape: number[];
  /** One for each rank. */
  slices: TensorSlice[];
}

export interface PlannedSplit {
  name: string;
  bytesPerUnit: number;
  /** One for each rank. */
  sizes: number[];
}

export interface ModelPlan {
  settings: PlanningOptions & { plan: ShardRule[] };
  layers: RuledLayer[];
  splits: PlannedSplit[];
  /** By the tensor's name in a state dict. Tensors that are not here are whole on every rank. */
  placements: Map<string, Placement>;
  replicatedBytes: number;
}

const bytesOf = ({ shape, bytesPerValue }: TensorShape) => shape.reduce((bytes, size) => bytes * size, bytesPerValue);
const tensorsOf = ({ tensors }: LayerShape) => Object.values(tensors).filter((tensor) => tensor !== undefined);

/** DeepSpeed leaves embeddings whole and cuts the head along the hidden axis. A tied head stays with its embedding. */
function inDeepSpeedStyles(layers: RuledLayer[]): RuledLayer[] {
  const embeddings = new Set(layers.filter(({ kind }) => kind === "Embedding").map(({ tensors }) => tensors.weight));
  return layers
    .filter(({ tensors }) => !embeddings.has(tensors.weight))
    .map((layer) => (layer.style === "vocabulary" ? { ...layer, style: "hidden" } : layer));
}

function checkTies(all: readonly LayerShape[], ruled: RuledLayer[], splits: Split[]): void {
  const cut = new Set(splits.flatMap(({ cuts }) => cuts.map(({ tensor }) => tensor)));
  const byVocabulary = new Set(ruled.filter(({ style }) => style === "vocabulary").map(({ path }) => path));
  const firstHolders = new Map<TensorShape, string>();
  for (const layer of all) {
    for (const tensor of tensorsOf(layer).filter((each) => cut.has(each))) {
      const other = firstHolders.get(tensor);
      firstHolders.set(tensor, other ?? layer.path);
      if (other === undefined || (byVocabulary.has(other) && byVocabulary.has(layer.path))) continue;
      refusePlan(`"${other}" and "${layer.path}" are tied. Split both as "vocabulary", or neither.`);
    }
  }
}

function place({ tensor, axis, parts }: Cut, size: number, sizes: number[]): Placement {
  let before = 0;
  const slices = sizes.map((share) => {
    let partStart = 0;
    const ranges = parts.map((part) => {
      const start = partStart + (part * before) / size;
      partStart += part;
      return [start, (part * share) / size] as const;
    });
    before += share;
    return { axis, ranges };
  });
  return { shape: tensor.shape, slices };
}

export function planModel(
  shapes: readonly LayerShape[],
  rules: readonly ShardRule[],
  ranks: number,
  options: PlanningOptions,
): ModelPlan {
  const ruled = applyRules(shapes, rules);
  const layers = options.policy === "deepspeed" ? inDeepSpeedStyles(ruled) : ruled;
  const found = findSplits(layers);
  checkTies(shapes, layers, found);
  const requests = found.map(({ name, size, heads, cuts }) => {
    if (size % (heads ?? 1) !== 0) refusePlan(`${heads} heads do not divide the ${size} inputs of "${name}".`);
    return { name, size, heads, bytesPerUnit: sum(cuts.map(({ tensor }) => bytesOf(tensor))) / size };
  });
  const sizes = planShards(requests, ranks, options);
  const placements = new Map(
    found.flatMap(({ size, cuts }, index) => cuts.map((cut) => [cut.tensor.name, place(cut, size, sizes[index])])),
  );
  const whole = [...new Set(shapes.flatMap(tensorsOf))].filter(({ name }) => !placements.has(name));
  return {
    settings: { policy: options.policy ?? "balanced", grain: chooseGrain(options.grain), plan: [...rules] },
    layers,
    splits: requests.map(({ name, bytesPerUnit }, index) => ({ name, bytesPerUnit, sizes: sizes[index] })),
    placements,
    replicatedBytes: sum(whole.map(bytesOf)),
  };
}
