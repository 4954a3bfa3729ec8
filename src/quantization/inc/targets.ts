/** The modules that a config selects, and how their forward pass is changed. */
import * as tf from "@tensorflow/tfjs";
import { changeLayer, changeOf, type Method, type Part, type Undo } from "../../nn/changes.js";
import { Module } from "../../nn/index.js";
import { listNames } from "../../nn/names.js";
import { namedParts, type Model } from "../../nn/parts.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import type { FP8Config, FP8Settings } from "./config.js";
import type { Log } from "./log.js";
import {
  classNameOf,
  looksPatchable,
  patchFor,
  usualForward,
  type Patch,
  type PatchedCall,
} from "./patched-modules.js";
import { layerIndexOf } from "./scale-methods.js";

export interface Target {
  name: string;
  part: Part;
  patch: Patch;
  /** The names that lists know it by, INC's first. */
  types: string[];
}

type Listed = Pick<Target, "name" | "types">;
type ModuleList = FP8Settings["allowlist"];

function matcherOf({ names, types }: ModuleList): (target: Listed) => boolean {
  const patterns = names.map((name) => new RegExp(name));
  return (target) => target.types.some((type) => types.includes(type)) || patterns.some((p) => p.test(target.name));
}

function typesOf(part: Part, patch?: Patch): string[] {
  return [changeOf(part, "shard")?.type?.name, patch?.type, classNameOf(part)].filter((type) => type !== undefined);
}

function unmatched({ names, types }: ModuleList, modules: Listed[]): string[] {
  return [
    ...names.filter((name) => !modules.some(matcherOf({ names: [name], types: [] }))),
    ...types.filter((type) => !modules.some(matcherOf({ names: [], types: [type] }))),
  ];
}

/** Such an entry is usually a misspelling, and INC says nothing of it. */
function warnOfIdleEntries(config: FP8Config, all: Listed[], supported: Listed[], targets: Listed[]): void {
  const { nodes, layers, layer_types } = config.methods;
  const idle = {
    allowlist: unmatched(config.settings.allowlist, supported),
    blocklist: unmatched(config.settings.blocklist, all),
    scale_method: [
      ...Object.keys(nodes).filter((node) => !targets.some(({ name }) => name === node)),
      ...Object.keys(layers).filter((index) => !targets.some(({ name }) => layerIndexOf(name) === index)),
      ...unmatched({ names: [], types: Object.keys(layer_types) }, targets),
    ],
  };
  for (const [key, entries] of Object.entries(idle)) {
    const quoted = listNames(entries.map((entry) => `"${entry}"`));
    if (quoted) warnOnce(`${config.source}: in ${key}, no module that could be quantized matches ${quoted}.`);
  }
}

export function selectTargets(model: Model, config: FP8Config): Target[] {
  const { allowlist, blocklist, dynamic_quantization } = config.settings;
  const all = namedParts(model).map(([name, part]) => {
    const patch = patchFor(part);
    return { name, part, patch, types: typesOf(part, patch) };
  });
  const supported = all.filter(
    (each): each is Target => !!each.patch && (!dynamic_quantization || !!each.patch.dynamic),
  );
  const [isAllowed, isBlocked] = [allowlist, blocklist].map(matcherOf);
  const allowsAll = allowlist.names.length + allowlist.types.length === 0;
  const isWanted = (each: Listed) => (allowsAll || isAllowed(each)) && !isBlocked(each);
  const targets = supported.filter(isWanted);
  const unknown = all.filter((each) => !each.patch && looksPatchable(each.part) && isWanted(each));
  if (unknown.length > 0) {
    warnOnce(
      `${listNames(unknown.map(({ name }) => name))} will stay in high precision, for having a forward pass of their ` +
        `own. Describe it with registerPatchedModule("${classNameOf(unknown[0].part)}", ...), or blocklist them.`,
    );
  }
  const inert = targets.find(({ part }) => part instanceof Module && !("forward" in part));
  if (inert) throw new UsageError(`"${inert.name}" has no forward method to patch. Blocklist it.`);
  if (targets.length > 0) {
    warnOfIdleEntries(config, all, supported, targets);
    return targets;
  }
  const types = [...new Set(supported.map((target) => target.types[0]))].join(", ");
  throw new UsageError(
    supported.length > 0
      ? `${config.source}: the allowlist and blocklist leave no module. The model has ${types}, such as "${supported[0].name}".`
      : "The model has no module that can be measured or quantized. Start from one that is not quantized yet, or call registerPatchedModule.",
  );
}

export function weightOf({ name, part, patch }: Target): tf.Variable | undefined {
  if (patch.kind !== "linear") return undefined;
  if (!(part instanceof Module) && !part.built)
    throw new UsageError(`"${name}" has no weights yet. Run one batch first.`);
  const weight: unknown = patch.weight ? patch.weight(part) : Reflect.get(part, "weight");
  if (weight instanceof tf.Variable) return weight;
  throw new UsageError(
    `"${name}" has no variable in its field "weight". Give registerPatchedModule a weight function.`,
  );
}

export type Forward = (...args: unknown[]) => tf.Tensor;

/** A stock layer's list of inputs is spread, so that it looks like a module's arguments. */
export function patchForward({ part }: Target, patched: (original: Forward, args: unknown[]) => tf.Tensor): Undo {
  const around = (next: Method, args: unknown[]) => {
    if (part instanceof Module) return patched(next as Forward, args);
    const [inputs, kwargs] = args;
    return patched((...given) => next(Array.isArray(inputs) ? given : given[0], kwargs) as tf.Tensor, [inputs].flat());
  };
  return changeLayer(part, { kind: "calibration", around: (next, args) => tf.tidy(() => around(next, args)) });
}

/** @internal */
export type Points = Pick<PatchedCall, "input" | "output" | "quantized">;

/** @internal */
export function runPatched({ part, patch }: Target, points: Points, original: Forward, args: unknown[]): tf.Tensor {
  const call = { ...points, module: part, original };
  return patch.forward ? patch.forward(call, ...(args as never[])) : usualForward(patch.kind, call, args);
}

export function reportPatched(log: Log, model: Model, targets: Target[]): void {
  const patched = new Set(targets.map(({ part }) => part));
  const others = namedParts(model).flatMap(([, part]) => (patched.has(part) ? [] : [classNameOf(part)]));
  const distinct = (names: string[]) => [...new Set(names)].join(", ");
  log("debug", `Patched module types: ${distinct(targets.map(({ types }) => types[0]))}`);
  log("debug", `Unpatched module types: ${distinct(others)}`);
  log("debug", `Patched modules: ${targets.map(({ name }) => name).join(", ")}`);
  log("info", `Total patched modules: ${targets.length}`);
}
