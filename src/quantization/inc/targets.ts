/** The modules that a config selects, and changing their forward pass in place, which keeps every name. */
import * as tf from "@tensorflow/tfjs";
import { Module } from "../../nn/index.js";
import { wrapperOf } from "../../nn/wrapper.js";
import { namedParts, type Model } from "../../precision/fp8/layers.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config, FP8Settings } from "./config.js";
import type { Log } from "./log.js";
import { patchFor, usualForward, type Part, type Patch, type PatchedCall } from "./patched-modules.js";

export interface Target {
  name: string;
  part: Part;
  patch: Patch;
  /** The names that lists know it by, INC's first. */
  types: string[];
}

const classNameOf = (part: Part) => (part instanceof Module ? part.constructor.name : part.getClassName());

function matcherOf({ names, types }: FP8Settings["allowlist"]): (target: Target) => boolean {
  const patterns = names.map((name) => new RegExp(name));
  return (target) => target.types.some((type) => types.includes(type)) || patterns.some((p) => p.test(target.name));
}

export function selectTargets(model: Model, config: FP8Config): Target[] {
  const { allowlist, blocklist, dynamic_quantization } = config.settings;
  const supported = namedParts(model).flatMap(([name, part]): Target[] => {
    const patch = patchFor(classNameOf(part));
    if (!patch || (dynamic_quantization && !patch.dynamic)) return [];
    const wrapper = model instanceof Module && name !== "" ? wrapperOf(model, name) : undefined;
    const types = [wrapper?.constructor.name, patch.type, classNameOf(part)].filter((type) => type !== undefined);
    return [{ name, part, patch, types }];
  });
  const [isAllowed, isBlocked] = [allowlist, blocklist].map(matcherOf);
  const allowsAll = allowlist.names.length + allowlist.types.length === 0;
  const targets = supported.filter((target) => (allowsAll || isAllowed(target)) && !isBlocked(target));
  if (targets.length > 0) return targets;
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

/** Returns what undoes it. A stock layer's list of inputs is spread, so that it looks like a module's arguments. */
export function replaceForward({ name, part }: Target, replacement: (original: Forward, args: unknown[]) => tf.Tensor) {
  const key = part instanceof Module ? "forward" : "call";
  const own = Object.getOwnPropertyDescriptor(part, key);
  const method: unknown = Reflect.get(part, key);
  if (typeof method !== "function") throw new UsageError(`"${name}" has no forward method to patch. Blocklist it.`);
  const forward: Forward = (...args) => tf.tidy(() => replacement(method.bind(part), args));
  const call: Forward = (inputs, kwargs) => {
    const original: Forward = (...args) => method.call(part, Array.isArray(inputs) ? args : args[0], kwargs);
    return tf.tidy(() => replacement(original, [inputs].flat()));
  };
  Reflect.set(part, key, part instanceof Module ? forward : call);
  return () => void (own ? Object.defineProperty(part, key, own) : Reflect.deleteProperty(part, key));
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
