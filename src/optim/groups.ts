import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { pathOf, patternsSchema, selectPaths, type Patterns } from "../nn/names.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";

/** `module.parameters()`, `module.namedParameters()`, or a part of either. */
export type ParameterList = Iterable<tf.Variable | readonly [string, tf.Variable]>;

/** One list, or groups that override some of the optimizer's settings. */
export type ParameterSource<Settings> = ParameterList | ({ parameters: ParameterList } & Partial<Settings>)[];

export type ParamGroup<Settings = { lr: number }> = Settings & {
  /** The rate of the next step. */
  lr: number;
  /** The rate that schedulers start from. */
  initialLr: number;
  parameters: tf.Variable[];
};

export interface Grouping<Settings> {
  groups: ParamGroup<Settings>[];
  names: Map<tf.Variable, string>;
  /** The parameters that the `freeze` option took out of training. */
  frozen?: tf.Variable[];
}

type Defaulted = Record<string, z.ZodDefault>;
type Overrides<Shape extends Defaulted> = { [Key in keyof Shape]: z.ZodOptional<ReturnType<Shape[Key]["unwrap"]>> };

/** An optimizer's options: its settings, then groups that override them by parameter name. */
export function optimizerOptions<Shape extends Defaulted>(settings: Shape) {
  const overrides = Object.fromEntries(
    Object.entries(settings).map(([key, schema]) => [
      key,
      z.optional(schema.unwrap()).describe(schema.description ?? key),
    ]),
  ) as Overrides<Shape>;
  const match = patternsSchema.describe('Parameter names, where * stands for anything: "*.bias".');
  return z.strictObject({
    ...settings,
    groups: z
      .array(z.strictObject({ match, ...overrides }))
      .default([])
      .describe("Other settings for the parameters whose names match. The first group that matches wins."),
    freeze: patternsSchema.default([]).describe("Name patterns of parameters that are not trained."),
  });
}

const isIterable = (value: unknown): value is Iterable<unknown> =>
  typeof value === "object" && value !== null && Symbol.iterator in value;

const usage = (owner: string) =>
  `${owner} takes the parameters first, as in new ${owner}(model.parameters(), { lr: 1e-3 }).`;

/** Adds a list to `names`. Variables that belong to no module are named by position. */
function register(owner: string, list: unknown, names: Map<tf.Variable, string>): tf.Variable[] {
  if (!isIterable(list)) throw new UsageError(usage(owner));
  const taken = new Set(names.values());
  return [...list].map((item) => {
    const [given, variable] = Array.isArray(item) ? item : [undefined, item];
    if (!(variable instanceof tf.Variable))
      throw new UsageError(`Every parameter must be a tf.Variable. ${usage(owner)}`);
    if (names.has(variable)) {
      throw new UsageError(`${owner}: the parameter "${names.get(variable)}" is listed twice. List each one once.`);
    }
    const path: string = given ?? pathOf(variable) ?? "";
    const name = path === "" || taken.has(path) ? `${path}#${names.size}` : path;
    taken.add(name);
    names.set(variable, name);
    return variable;
  });
}

const definedOnly = (settings: object) =>
  Object.fromEntries(Object.entries(settings).filter(([, v]) => v !== undefined));

/** Sorts parameters into groups: those given in code, each split further by the `groups` option's patterns. */
export function groupParameters<Settings extends { lr: number }>(
  owner: string,
  schema: z.ZodObject,
  source: unknown,
  options: unknown,
): Grouping<Settings> {
  if (!isIterable(source)) throw new UsageError(usage(owner));
  type Parsed = { groups: { match: Patterns }[]; freeze: Patterns };
  const { groups: rules, freeze, ...defaults } = parseOptions(owner, schema, options) as Parsed;
  const settingsSchema = schema.omit({ groups: true, freeze: true });
  const isGrouped = Array.isArray(source) && source.some((item) => item?.constructor === Object);
  const names = new Map<tf.Variable, string>();
  const given = (isGrouped ? source : [{ parameters: source }]).map(({ parameters, ...overrides }) => {
    if (isGrouped && parameters === undefined) {
      throw new UsageError(
        `${owner}: each group needs a "parameters" list, as in { parameters: head.parameters(), lr: 0.1 }.`,
      );
    }
    const settings = parseOptions(owner, settingsSchema, { ...defaults, ...definedOnly(overrides) });
    return { settings, parameters: register(owner, parameters, names) };
  });
  if (names.size === 0) {
    throw new UsageError(
      `${owner} was given no parameters. A tf.layers layer makes its weights at its first call, so run one batch first.`,
    );
  }

  const select = (option: string, patterns: Patterns) =>
    new Set(selectPaths(`${owner} ${option}`, [...names.values()], patterns));
  const matched = rules.map(({ match }) => select("groups", match));
  const toFreeze = select("freeze", freeze);
  const ruleOf = (variable: tf.Variable) => matched.findIndex((paths) => paths.has(names.get(variable) as string));
  const hidden = rules.find((_, index) => ![...names.keys()].some((variable) => ruleOf(variable) === index));
  if (hidden !== undefined) {
    throw new UsageError(
      `${owner} groups: earlier groups take every parameter that "${hidden.match}" matches. Put it first.`,
    );
  }
  const frozen = [...names].flatMap(([variable, name]) => (toFreeze.has(name) && variable.trainable ? [variable] : []));
  for (const variable of frozen) variable.trainable = false;

  const groups = given.flatMap(({ settings, parameters }) =>
    [{}, ...rules].map((rule, index) => {
      const merged = { ...settings, ...definedOnly({ ...rule, match: undefined }) } as Settings;
      return { ...merged, initialLr: merged.lr, parameters: parameters.filter((p) => ruleOf(p) === index - 1) };
    }),
  );
  return { groups: groups.filter(({ parameters }) => parameters.length > 0), names, frozen };
}
