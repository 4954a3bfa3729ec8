/** The rules that say which layers of a model are split, and how. */
import { z } from "zod";
import { patternsSchema, selectPaths } from "../../nn/names.js";
import { UsageError } from "../../support/errors.js";

const count = z.int().positive();

const ruleSchema = z.strictObject({
  match: patternsSchema.describe('Names of layers, such as "blocks.*.qkv".'),
  style: z
    .enum(["column", "row", "scoped_row", "vocabulary", "hidden", "shared"])
    .describe("Column layers feed a row layer. Vocabulary and hidden are for embeddings and output heads."),
  heads: count.optional().describe("Key/value heads of this attention. It is cut only between their groups."),
  parts: z
    .union([count.max(64), z.array(count).min(1).max(64)])
    .optional()
    .describe("For a fused column layer: how many equal parts it has, or their widths."),
});

export const rulesSchema = z.array(ruleSchema).min(1);
export type ShardRule = z.input<typeof ruleSchema>;
export type ShardStyle = ShardRule["style"];

/** What planning needs to know of a layer, which a config.json can tell as well as a model. */
export interface LayerShape {
  path: string;
  /** The class name, unless it is a "Linear" or an "Embedding". */
  kind: string;
  /** Its own tensors, by field. Layers that are tied give the same object. */
  tensors: Record<string, TensorShape | undefined>;
  /** An embedding's, among all its rows. */
  paddingIdx?: number;
}

export interface TensorShape {
  /** The name in a state dict. */
  name: string;
  shape: number[];
  bytesPerValue: number;
}

export type RuledLayer = LayerShape & Omit<ShardRule, "match">;

/** A `weight` is [outputs, inputs], and a `kernel` is [inputs, outputs]. */
export const weightOf = ({ tensors }: LayerShape) => (tensors.weight ?? tensors.kernel) as TensorShape;

export function refusePlan(problem: string): never {
  throw new UsageError(`Tensor-parallel plan: ${problem}`);
}

function checkRule({ path, kind, style, heads, parts }: RuledLayer): void {
  if (style !== "shared" && kind !== "Linear" && !(kind === "Embedding" && style === "vocabulary")) {
    refusePlan(
      `"${path}" is a ${kind}, which cannot be split as "${style}". Match nn.Linear layers, or an nn.Embedding ` +
        'as "vocabulary".',
    );
  }
  if (style === "shared" && kind.startsWith("tf.layers"))
    refusePlan(`"${path}" is a stock layer, which cannot be shared.`);
  if (parts !== undefined && style !== "column") refusePlan(`"${path}" has parts, which only a column layer can have.`);
  if (heads !== undefined && !["column", "row", "scoped_row"].includes(style)) {
    refusePlan(`"${path}" has heads, which only column and row layers can have.`);
  }
}

/** The layers that a rule matches, in the order of the model. */
export function applyRules(layers: readonly LayerShape[], rules: readonly ShardRule[]): RuledLayer[] {
  const paths = layers.map(({ path }) => path);
  const chosen = new Map<string, ShardRule>();
  for (const rule of rules) {
    for (const path of selectPaths("Tensor-parallel plan", paths, rule.match)) {
      if (chosen.has(path)) refusePlan(`two rules match "${path}". Narrow one of their patterns.`);
      chosen.set(path, rule);
    }
  }
  const ruled = layers.flatMap((layer) => {
    const rule = chosen.get(layer.path);
    return rule ? [{ ...layer, style: rule.style, heads: rule.heads, parts: rule.parts }] : [];
  });
  ruled.forEach(checkRule);
  return ruled;
}
