/** Reads a ds_config.json. Each key is applied, reported as having no effect here, or refused. */
import { z } from "zod";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { nearestName, parseOptions } from "../../support/options.js";
import { schedulerSchema } from "./schedulers.js";

const MAX_DEPTH = 8;
const count = z.int().positive().optional();
const enabled = z.boolean().default(false);

const adam = z.strictObject({
  lr: z.number().optional(),
  betas: z.tuple([z.number(), z.number()]).optional(),
  eps: z.number().optional(),
  weight_decay: z.number().default(0),
  adam_w_mode: z.boolean().default(true),
});
const sgd = z.strictObject({
  lr: z.number().optional(),
  momentum: z.number().optional(),
  nesterov: z.boolean().optional(),
  weight_decay: z.number().default(0),
});
const optimizerSchema = z.preprocess(
  (given) => (isRecord(given) && typeof given.type === "string" ? { ...given, type: given.type.toLowerCase() } : given),
  z.discriminatedUnion(
    "type",
    [
      z.strictObject({ type: z.enum(["adam", "adamw"]), params: adam.prefault({}) }),
      z.strictObject({ type: z.literal("sgd"), params: sgd.prefault({}) }),
    ],
    { error: "only Adam, AdamW and SGD are supported" },
  ),
);

const sections = {
  zero_optimization: z.strictObject({ stage: z.literal([0, 1, 2, 3]).default(0) }),
  bf16: z.strictObject({ enabled }),
  fp16: z.strictObject({
    enabled,
    loss_scale: z.literal(0, { error: "only dynamic loss scaling is supported, which is 0" }).optional(),
    initial_scale_power: z.int().min(0).max(64).optional(),
    loss_scale_window: count,
  }),
  tensor_parallel: z.strictObject({ autotp_size: z.int().nonnegative().optional(), tp_grain_size: count }),
};

const configSchema = z
  .strictObject({
    ...sections,
    train_batch_size: count,
    train_micro_batch_size_per_gpu: count,
    gradient_accumulation_steps: count,
    gradient_clipping: z.number().nonnegative(),
    optimizer: optimizerSchema,
    scheduler: schedulerSchema,
  })
  .partial();

export type DeepSpeedConfig = z.output<typeof configSchema>;

/** They tune DeepSpeed's buffers and its printing, and are in most files. */
const WITHOUT_EFFECT = new RegExp(
  "^(steps_per_print|wall_clock_breakdown|zero_allow_untested_optimizer|optimizer\\.params\\.torch_adam|" +
    "fp16\\.(hysteresis|min_loss_scale)|zero_optimization\\.(overlap_comm|contiguous_gradients|reduce_scatter|" +
    "allgather_partitions|(allgather|reduce)_bucket_size|sub_group_size|round_robin_gradients|stage3_\\w+))$",
);
const OFFLOAD = /^zero_optimization\.(offload_\w+|cpu_offload\w*)$/;

/** Whether a key that we lack only says that its feature is off. */
const isOff = (value: unknown) =>
  value === false || (isRecord(value) && (value.enabled === false || value.device === "none"));

function knownKeys(path: string): string[] | undefined {
  if (path === "") return Object.keys(configSchema.shape);
  return Object.hasOwn(sections, path) ? Object.keys(sections[path as keyof typeof sections].shape) : undefined;
}

/** Drops what need not be checked. "auto", as in Hugging Face's files, leaves a setting to the Trainer. */
function sift(source: string, section: object, idle: string[], parents: string[] = []): object {
  if (parents.length > MAX_DEPTH) throw new UsageError(`${source} is nested more than ${MAX_DEPTH} deep.`);
  const known = knownKeys(parents.join("."));
  const kept = Object.entries(section).flatMap(([key, value]) => {
    const path = [...parents, key].join(".");
    if (value === "auto" || value === null) return [];
    if (WITHOUT_EFFECT.test(path)) return (idle.push(path), []);
    if (!known || known.includes(key))
      return [[key, isRecord(value) ? sift(source, value, idle, [...parents, key]) : value]];
    if (isOff(value)) return [];
    const nearest = nearestName(key, known);
    const reason = OFFLOAD.test(path) ? " Everything is in the CPU's memory already, and nothing goes to disk." : "";
    throw new UsageError(
      `${source}: "${path}" is not supported.${reason} ${nearest ? `Did you mean "${nearest}"?` : "Remove it."}`,
    );
  });
  return Object.fromEntries(kept);
}

export function readDeepSpeedConfig(given: string | object): DeepSpeedConfig {
  const source = typeof given === "string" ? given : "The DeepSpeed config";
  const idle: string[] = [];
  const config = parseOptions(
    source,
    configSchema,
    sift(source, typeof given === "string" ? readJsonObject(given) : given, idle),
  );
  if (config.bf16?.enabled && config.fp16?.enabled)
    throw new UsageError(`${source} enables both bf16 and fp16. Enable one.`);
  if (idle.length > 0) warnOnce(`${source}: these keys have no effect here: ${idle.join(", ")}.`);
  return config;
}
