/** The scale methods by name, and the forms in which a config may choose them. */
import { z } from "zod";
import { UsageError } from "../../support/errors.js";
import { parseOptions, suggest } from "../../support/options.js";
import { anyCase, bareType } from "./values.js";

const ruleSchema = z.strictObject({
  granularity: anyCase(["PTS", "PCS"]).default("PTS"),
  scale_value_type: anyCase(["MAXABS", "OPT", "FIXED_VALUE"]).default("MAXABS"),
  rounding_method: anyCase(["IDENTITY", "POW2", "HW_ALIGNED", "HW_ALIGNED_FIXED", "SCALE_UNIT"]).default("IDENTITY"),
  backoff: z.number().positive().default(1),
  params: z.strictObject({ weight_scales: z.array(z.number().positive()).min(1).max(256).optional() }).default({}),
});

/** How one tensor's scale is chosen. */
export type ScaleRule = z.output<typeof ruleSchema>;

export interface ScaleMethod {
  name: string;
  activation: ScaleRule;
  weight: ScaleRule;
}

type Kind = Pick<ScaleRule, "granularity" | "scale_value_type" | "rounding_method">;

const kind = (
  scale_value_type: Kind["scale_value_type"],
  rounding_method: Kind["rounding_method"],
  granularity: Kind["granularity"] = "PTS",
): Kind => ({ granularity, scale_value_type, rounding_method });

const UNIT = kind("FIXED_VALUE", "SCALE_UNIT");
const FIXED = kind("FIXED_VALUE", "HW_ALIGNED_FIXED");
const RAW = kind("MAXABS", "IDENTITY");
const POW2 = kind("MAXABS", "POW2");
const HW = kind("MAXABS", "HW_ALIGNED");
const CHANNEL_POW2 = kind("MAXABS", "POW2", "PCS");
const CHANNEL_OPT = kind("OPT", "POW2", "PCS");

const METHODS: Record<string, [activation: Kind, weight: Kind]> = {
  unit_scale: [UNIT, UNIT],
  hw_aligned_single_scale: [FIXED, FIXED],
  maxabs_arbitrary: [RAW, RAW],
  maxabs_pow2: [POW2, POW2],
  maxabs_hw: [HW, HW],
  maxabs_hw_opt_weight: [HW, kind("OPT", "HW_ALIGNED")],
  maxabs_pow2_opt_weight: [POW2, kind("OPT", "POW2")],
  act_maxabs_hw_weights_pcs_maxabs_pow2: [HW, CHANNEL_POW2],
  act_maxabs_pow2_weights_pcs_maxabs_pow2: [POW2, CHANNEL_POW2],
  act_maxabs_hw_weights_pcs_opt_pow2: [HW, CHANNEL_OPT],
  act_maxabs_pow2_weights_pcs_opt_pow2: [POW2, CHANNEL_OPT],
  act_maxabs_pcs_pow2_weight_maxabs_pts_pow2_hw: [CHANNEL_POW2, HW],
  maxabs_pcs_pow2: [CHANNEL_POW2, CHANNEL_POW2],
  // HQT's name for unit_scale.
  without_scale: [UNIT, UNIT],
};

export const SCALE_METHODS = Object.keys(METHODS);

const BACKOFFS = { measured: 0.25, dynamic: 0.5, weight: 0.5 };

export const scaleParamsSchema = z.strictObject({
  input_backoff: z.number().positive().optional(),
  weight_backoff: z.number().positive().optional(),
  weight_scales: ruleSchema.shape.params.unwrap().shape.weight_scales,
});

type ScaleParams = z.output<typeof scaleParamsSchema>;

function namedMethod(owner: string, given: string, params: ScaleParams, isDynamic: boolean): ScaleMethod {
  const name = given.trim().toLowerCase();
  if (!Object.hasOwn(METHODS, name)) {
    const hint = /smoothquant/.test(name)
      ? 'SmoothQuant is not supported, and INC has removed it. Use "act_maxabs_hw_weights_pcs_maxabs_pow2".'
      : suggest(name, SCALE_METHODS);
    throw new UsageError(`${owner}: unknown scale_method "${given}". ${hint}`);
  }
  const [activation, weight] = METHODS[name];
  const { input_backoff = isDynamic ? BACKOFFS.dynamic : BACKOFFS.measured, weight_backoff, weight_scales } = params;
  return {
    name,
    activation: { ...activation, backoff: input_backoff, params: {} },
    weight: { ...weight, backoff: weight_backoff ?? BACKOFFS.weight, params: { weight_scales } },
  };
}

const describeKind = (rule: Kind) => `${rule.granularity} ${rule.scale_value_type} ${rule.rounding_method}`;

const pairSchema = z
  .strictObject({ activation: ruleSchema.prefault({}), weight: ruleSchema.prefault({}) })
  .transform((pair, context): ScaleMethod => {
    const [activation, weight] = [describeKind(pair.activation), describeKind(pair.weight)];
    const name = SCALE_METHODS.find((method) => METHODS[method].map(describeKind).join() === `${activation},${weight}`);
    const message = `no scale method has ${activation} activations with ${weight} weights; use the pair of a named method`;
    if (name === undefined) context.addIssue({ code: "custom", message });
    return { name: name ?? "", ...pair };
  });

const overrides = (key: z.ZodString) => z.record(key, pairSchema).default({});
const choiceSchema = z.strictObject({
  default: pairSchema,
  nodes: overrides(z.string()),
  layers: overrides(z.string().regex(/^\d+$/)),
  layer_types: overrides(z.string()).transform((byType) =>
    Object.fromEntries(Object.entries(byType).map(([type, method]) => [bareType(type), method])),
  ),
});

/** A method for every module: a default, and exceptions by name, layer index or type. */
export type MethodChoice = z.output<typeof choiceSchema>;

export function parseMethodChoice(
  owner: string,
  given: unknown,
  params: ScaleParams,
  isDynamic: boolean,
): MethodChoice {
  if (typeof given === "string") {
    return { default: namedMethod(owner, given, params, isDynamic), nodes: {}, layers: {}, layer_types: {} };
  }
  if (Object.keys(params).length > 0) {
    throw new UsageError(`${owner}: when scale_method is an object, put backoffs inside it and remove scale_params.`);
  }
  return parseOptions(`${owner}: scale_method`, choiceSchema, given);
}

export function methodsOf(choice: MethodChoice): ScaleMethod[] {
  return [choice.default, ...[choice.nodes, choice.layers, choice.layer_types].flatMap(Object.values)];
}

/** The key under which `layers` knows a module. INC looks only for "layers.N". */
export const layerIndexOf = (name: string): string | undefined => /layers\.(\d+)/.exec(name)?.[1];

export function methodFor(choice: MethodChoice, name: string, types: readonly string[]): ScaleMethod {
  const find = (table: Record<string, ScaleMethod>, key = "") => (Object.hasOwn(table, key) ? table[key] : undefined);
  const byType = types.map((type) => find(choice.layer_types, type)).find(Boolean);
  return find(choice.nodes, name) ?? find(choice.layers, layerIndexOf(name)) ?? byType ?? choice.default;
}

export const isFixed = (method: ScaleMethod): boolean => method.activation.scale_value_type === "FIXED_VALUE";
