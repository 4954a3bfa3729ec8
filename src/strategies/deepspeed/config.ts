/** Reads a ds_config.json. Each key is applied, reported as having no effect here, or refused. */
import { z } from "zod";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { nearestName, parseOptions } from "../../support/options.js";
import { words } from "../../support/words.js";
import { optimizerSchema } from "./optimizers.js";
import { schedulerSchema } from "./schedulers.js";

const MAX_DEPTH = 8;
const count = z.int().positive().optional();
const enabled = z.boolean().default(false);

const DTYPES = new Map(
  Object.entries({ float: "float32", fp32: "float32", bf16: "bfloat16", half: "float16", fp16: "float16" }),
);
const plainDtype = (name: string) => DTYPES.get(name.replace(/^torch\./, "")) ?? name.replace(/^torch\./, "");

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
    dtype: z
      .string()
      .transform(plainDtype)
      .pipe(z.enum(["float32", "bfloat16", "float16"])),
  })
  .partial();

/** `auto` lists the keys that were "auto", by their dotted paths. */
export type DeepSpeedConfig = z.output<typeof configSchema> & { auto?: string[] };

const anyOf = (prefix: string, names: string) => `${prefix}(${words(names).join("|")})`;

/** They tune DeepSpeed's buffers, kernels, files and printing. */
const WITHOUT_EFFECT = new RegExp(
  `^(${[
    anyOf(
      "",
      `steps_per_print wall_clock_breakdown memory_breakdown dump_state timers flops_profiler comms_logger tensorboard
      wandb comet csv_monitor zero_allow_untested_optimizer zero_force_ds_cpu_optimizer prescale_gradients aio checkpoint
      gradient_predivide_factor sparse_gradients disable_allgather (seq_parallel_)?communication_data_type data_types
      fp32_allreduce activation_checkpointing compile graph_harvesting use_node_local_storage replace_with_kernel_inject
      replace_method enable_cuda_graph injection_policy`,
    ),
    anyOf("optimizer\\.", "legacy_fusion params\\.(torch_adam|fused|foreach|set_grad_none|fp32_optimizer_states)"),
    anyOf("fp16\\.", "(consecutive_)?hysteresis min_loss_scale auto_cast"),
    anyOf(
      "bf16\\.",
      "immediate_grad_update check_\\w*overflow auto_cast hysteresis initial_scale_power \\w*loss_scale\\w*",
    ),
    anyOf(
      "zero_optimization\\.",
      `overlap_comm contiguous_gradients reduce_scatter allgather_partitions \\w+_bucket_size allgather_size
      sub_group_size round_robin_gradients stage3_\\w+ max_live_parameters max_reuse_distance \\w+_persistence_threshold
      gather_\\w+_on_model_save load_from_fp32_weights elastic_checkpoint (ignore|find)_unused_parameters legacy_stage1
      memory_efficient_linear zero_hpz_partition_size mics_\\w+ use_multi_rank_bucket_allreduce override_module_apply
      use_all_reduce_for_fetch_params grad_hooks`,
    ),
  ].join("|")})$`,
);
const OFFLOAD = /^zero_optimization\.(offload_\w+|cpu_offload\w*)$/;
const COMMENT = /^(_|\/\/|#|\$|comments?$|description$)/i;
/** Other names that DeepSpeed takes. */
const ALIASES = new Map([
  ["bfloat16", "bf16"],
  ["tensor_parallel.tp_size", "autotp_size"],
]);

/** Whether a key that we lack only says that its feature is off. */
const isOff = (value: unknown) =>
  value === false || (isRecord(value) && (value.enabled === false || value.device === "none"));

function knownKeys(path: string): string[] | undefined {
  if (path === "") return Object.keys(configSchema.shape);
  return Object.hasOwn(sections, path) ? Object.keys(sections[path as keyof typeof sections].shape) : undefined;
}

/** Drops what need not be checked. "auto", as in Hugging Face's files, leaves a setting to the run. */
function sift(
  source: string,
  section: object,
  found: Record<"idle" | "auto", string[]>,
  parents: string[] = [],
): object {
  if (parents.length > MAX_DEPTH) throw new UsageError(`${source} is nested more than ${MAX_DEPTH} deep.`);
  const known = knownKeys(parents.join("."));
  const kept = Object.entries(section).flatMap(([written, value]) => {
    const key = ALIASES.get([...parents, written].join(".")) ?? written;
    const path = [...parents, key].join(".");
    if (value === "auto") found.auto.push(path);
    if (value === "auto" || value === null || value === undefined || COMMENT.test(key)) return [];
    if (WITHOUT_EFFECT.test(path)) {
      if (!isOff(value)) found.idle.push(path);
      return [];
    }
    if (path === "zero_optimization" && typeof value === "boolean") return [[key, { stage: Number(value) }]];
    if (!known || known.includes(key))
      return [[key, isRecord(value) ? sift(source, value, found, [...parents, key]) : value]];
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
  const [idle, auto]: string[][] = [[], []];
  const config = parseOptions(
    source,
    configSchema,
    sift(source, typeof given === "string" ? readJsonObject(given) : given, { idle, auto }),
  );
  if (config.bf16?.enabled && config.fp16?.enabled)
    throw new UsageError(`${source} enables both bf16 and fp16. Enable one.`);
  if (idle.length > 0) warnOnce(`${source}: these keys have no effect here: ${idle.join(", ")}.`);
  return { ...config, auto };
}
