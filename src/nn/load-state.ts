import * as tf from "@tensorflow/tfjs";
import { storageOf } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import { hasChange } from "./changes.js";
import type { Contents } from "./contents.js";
import { isWithin, listNames } from "./names.js";
import { originOf } from "./pretrained-origin.js";
import { awaitsBuild, loadWhenBuilt } from "./stock-layers.js";
import { assignCopy, describeMismatch } from "./variables.js";

export interface LoadResult {
  missingKeys: string[];
  unexpectedKeys: string[];
}

function haveSameValues(a: tf.Tensor, b: tf.Tensor): boolean {
  const [left, right] = [a.dataSync(), b.dataSync()];
  return left.length === right.length && left.every((value: number, i: number) => Object.is(value, right[i]));
}

function checkIsState(state: unknown): void {
  const isFile = typeof state === "object" && state !== null && "tensors" in state && "metadata" in state;
  if (typeof state === "object" && state !== null && (!isFile || state.tensors instanceof tf.Tensor)) return;
  throw new UsageError("loadStateDict needs tensors by name. For a file, give it loadSafetensors(path).tensors.");
}

/** Checks the whole state before it changes anything, so that a refused load leaves the module as it was. */
export function loadState(
  owner: string,
  contents: Contents,
  state: Record<string, tf.Tensor>,
  strict: boolean,
): LoadResult {
  checkIsState(state);
  const variables = new Map([...contents.parameters, ...contents.buffers]);
  const unbuilt = [...contents.layers]
    .filter(([, layer]) => awaitsBuild(layer) && !(layer instanceof tf.LayersModel))
    .map(([path, layer]) => ({ path, layer, weights: [] as [string, tf.Tensor][] }));
  const values = new Map<string, tf.Tensor>();
  const unexpectedKeys: string[] = [];
  const faults: string[] = [];

  for (const [key, value] of Object.entries(state)) {
    const name = contents.aliases.get(key) ?? key;
    const variable = variables.get(name);
    if (variable === undefined) {
      const target = unbuilt.find(({ path }) => isWithin(key, path));
      if (target === undefined) unexpectedKeys.push(key);
      else target.weights.push([key.slice(target.path.length + 1), value]);
      continue;
    }
    const mismatch = describeMismatch(key, variable, value);
    const twin = values.get(name);
    if (mismatch !== undefined) faults.push(mismatch);
    else if (twin !== undefined && !haveSameValues(twin, value)) {
      faults.push(`"${name}" is tied here, but the saved state has different values under its names`);
    }
    values.set(name, value);
  }

  for (const group of contents.groups) {
    const absent = group.filter((name) => !values.has(name));
    if (absent.length > 0 && absent.length < group.length) {
      faults.push(`"${group[0]}" is quantized here, but the saved state lacks ${listNames(absent)}`);
    }
    for (const name of absent.length === 0 ? group : []) {
      const [saved, own] = [values.get(name), variables.get(name)].map((t) => t instanceof tf.Tensor && storageOf(t));
      if (saved && saved !== own) faults.push(`"${name}" is ${saved} in the saved state but ${own} here`);
    }
  }

  // A checkpoint of adapters leaves out the pretrained weights, which the model has already.
  const hasAdapters = [...contents.modules.values()].some((module) => hasChange(module, "adapter"));
  const isBase = (variable: tf.Variable) => hasAdapters && !variable.trainable && originOf(variable) !== undefined;
  const missingKeys = [...variables].flatMap(([name, variable]) =>
    values.has(name) || isBase(variable) ? [] : [name],
  );
  const problems = faults.length > 0 ? [listNames(faults, 3)] : [];
  if (strict && missingKeys.length > 0) problems.push(`the saved state lacks ${listNames(missingKeys)}`);
  if (strict && unexpectedKeys.length > 0) problems.push(`the model has no ${listNames(unexpectedKeys)}`);
  if (problems.length > 0) {
    const partial = faults.length === 0 ? ", or pass { strict: false } to load the part that matches" : "";
    throw new UsageError(
      `These weights do not fit ${owner}: ${problems.join("; ")}. Build the model as it was when they were saved${partial}.`,
    );
  }

  for (const [name, value] of values)
    if (value !== variables.get(name)) assignCopy(variables.get(name) as tf.Variable, value);
  for (const { path, layer, weights } of unbuilt) if (weights.length > 0) loadWhenBuilt(layer, path, weights);
  return { missingKeys, unexpectedKeys };
}
