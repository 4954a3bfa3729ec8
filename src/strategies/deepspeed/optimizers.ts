/** The optimizers that a DeepSpeed configuration can name, with DeepSpeed's defaults. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { isRecord } from "../../io/json.js";
import { Adam, AdamW, type Optimizer, SGD } from "../../optim/index.js";
import { warnOnce } from "../../support/errors.js";

const adam = z.strictObject({
  lr: z.number().optional(),
  betas: z.tuple([z.number(), z.number()]).optional(),
  eps: z.number().optional(),
  weight_decay: z.number().default(0),
  adam_w_mode: z.boolean().default(true),
  bias_correction: z.boolean().default(true),
  amsgrad: z.literal(false, { error: "AMSGrad is not supported" }).optional(),
});
const sgd = z.strictObject({
  lr: z.number().optional(),
  momentum: z.number().optional(),
  nesterov: z.boolean().optional(),
  weight_decay: z.number().default(0),
});

const plainType = (type: string) => type.toLowerCase().replace(/^(fused|(deepspeed)?cpu)/, "");

export const optimizerSchema = z.preprocess(
  (given) => (isRecord(given) && typeof given.type === "string" ? { ...given, type: plainType(given.type) } : given),
  z.discriminatedUnion(
    "type",
    [
      z.strictObject({ type: z.enum(["adam", "adamw"]), params: adam.prefault({}) }),
      z.strictObject({ type: z.literal("sgd"), params: sgd.prefault({}) }),
    ],
    { error: "only Adam, AdamW and SGD are supported" },
  ),
);
type OptimizerConfig = z.output<typeof optimizerSchema>;

function classAndOptions({
  type,
  params,
}: OptimizerConfig): [typeof SGD | typeof Adam | typeof AdamW, Record<string, unknown>] {
  const { lr, weight_decay: weightDecay } = params;
  if (type === "sgd") return [SGD, { lr, weightDecay, momentum: params.momentum, nesterov: params.nesterov }];
  // DeepSpeed's Adam decouples its weight decay unless told otherwise.
  const isDecoupled = type === "adamw" || params.adam_w_mode;
  return [isDecoupled ? AdamW : Adam, { lr, weightDecay, betas: params.betas, eps: params.eps }];
}

/** `auto` names the parameters that are left to `own`, the run's optimizer. Each of its groups keeps its values of them. */
export function makeOptimizer(config: OptimizerConfig, auto: string[], parameters: tf.Variable[], own?: Optimizer) {
  const [Type, options] = classAndOptions(config);
  const left = auto.map((key) => (key === "weight_decay" ? "weightDecay" : key));
  if (left.length > 0 && !own) {
    warnOnce(
      `The DeepSpeed config leaves ${auto.join(", ")} to the run's optimizer. There is none, so the defaults apply.`,
    );
  }
  const groups = (left.length > 0 && own ? own.paramGroups : [{ parameters }]).map((group) => {
    const settings: Record<string, unknown> = { ...group, lr: "initialLr" in group ? group.initialLr : undefined };
    return { parameters: group.parameters, ...Object.fromEntries(left.map((key) => [key, settings[key]])) };
  });
  const made = new Type(groups, options);
  if (config.type !== "sgd" && !(made instanceof SGD)) made.correctsBias = config.params.bias_correction;
  if (!own || Object.getPrototypeOf(own) !== Type.prototype || left.length === 0) return made;
  // The run's own optimizer stays, so that its scheduler does too.
  own.paramGroups.forEach((group, index) => {
    const { lr, ...settings } = made.paramGroups[index];
    Object.assign(group, settings, { lr: group.initialLr === lr ? group.lr : (group.lr / group.initialLr) * lr });
  });
  return Object.assign(own, made instanceof SGD ? {} : { correctsBias: made.correctsBias });
}
