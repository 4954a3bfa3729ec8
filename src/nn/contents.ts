import * as tf from "@tensorflow/tfjs";
import { changesOf } from "./changes.js";
import type { Module } from "./module.js";
import { joinPath, recordPath } from "./names.js";
import { buildSequential, followMode, stockWeights } from "./stock-layers.js";
import { VariableGroup } from "./variable-group.js";
import { isParameter } from "./variables.js";

/** Everything reachable through a module's fields, each under the first path that leads to it. */
export interface Contents {
  modules: Map<string, Module>;
  /** Stock layers, and stock models as well as the layers inside them. */
  layers: Map<string, tf.layers.Layer>;
  parameters: Map<string, tf.Variable>;
  buffers: Map<string, tf.Variable>;
  /** Later paths to a tied variable, each with its first path. */
  aliases: Map<string, string>;
  /** The paths of variables that make up one weight. */
  groups: string[][];
  /** Every field that holds a module; a shared module has several. */
  holders: Map<Module, { holder: object; key: string }[]>;
}

function isCollection(value: object): boolean {
  // An array of numbers or strings may be a whole corpus, and holds no weights.
  if (Array.isArray(value)) return typeof value[0] !== "number" && typeof value[0] !== "string";
  return Object.getPrototypeOf(value) === Object.prototype;
}

export function contentsOf(root: Module, isModule: (value: unknown) => value is Module): Contents {
  const found: Contents = {
    modules: new Map(),
    layers: new Map(),
    parameters: new Map(),
    buffers: new Map(),
    aliases: new Map(),
    groups: [],
    holders: new Map(),
  };
  const firstPaths = new Map<object, string>();

  function addVariable(variable: tf.Variable, path: string, isBuffer: boolean): void {
    const first = firstPaths.get(variable);
    if (first !== undefined) return void found.aliases.set(path, first);
    firstPaths.set(variable, path);
    recordPath(variable, path);
    (isBuffer ? found.buffers : found.parameters).set(path, variable);
  }

  function addGroup(group: VariableGroup, path: string): void {
    const members = group.suffixedVariables();
    for (const [suffix, variable] of members) addVariable(variable, path + suffix, true);
    found.groups.push(members.map(([, variable]) => firstPaths.get(variable) as string));
  }

  function addLayer(layer: tf.layers.Layer, path: string, modelIsTrainable: boolean): void {
    if (firstPaths.has(layer)) return;
    firstPaths.set(layer, path);
    found.layers.set(path, layer);
    if (layer instanceof tf.LayersModel) {
      buildSequential(layer);
      layer.layers.forEach((inner, i) => addLayer(inner, `${path}.layers.${i}`, modelIsTrainable && layer.trainable));
      return;
    }
    for (const { name, variable, isBuffer } of stockWeights(layer, modelIsTrainable)) {
      addVariable(variable, `${path}.${name}`, isBuffer);
    }
  }

  function visit(value: unknown, path: string, owner: Module): void {
    if (typeof value !== "object" || value === null) return;
    if (value instanceof tf.Variable) return addVariable(value, path, !isParameter(value));
    if (value instanceof VariableGroup) return addGroup(value, path);
    if (firstPaths.has(value)) return;
    if (value instanceof tf.layers.Layer) {
      followMode(value, owner);
      return addLayer(value, path, true);
    }
    if (isModule(value)) found.modules.set(path, (owner = value));
    else if (!isCollection(value)) return;
    firstPaths.set(value, path);
    const nesting = changesOf(value).find(({ nestsUnder }) => nestsUnder);
    for (const [key, field] of Object.entries(value)) {
      if (isModule(field)) found.holders.set(field, [...(found.holders.get(field) ?? []), { holder: value, key }]);
      const name = nesting && !nesting.members?.[key] ? `${nesting.nestsUnder}.${key}` : key;
      visit(field, joinPath(path, name), owner);
    }
  }

  visit(root, "", root);
  return found;
}
