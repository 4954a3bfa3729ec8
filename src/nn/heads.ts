/** The one place that decides which layers are a model's output heads. */
import { UsageError } from "../support/errors.js";
import { changeLayer, undoAll, type Undo } from "./changes.js";
import { namedLinearLayers } from "./linear-layers.js";
import { Module } from "./module.js";
import { isWithin, joinPath } from "./names.js";
import { namedParts, type Model } from "./parts.js";

/** The name that transformers gives a language head says as much as `outputHeads` would. */
export const isLanguageHead = (path: string): boolean => /(^|\.)lm_head(\.|$)/.test(path);

const USUAL_NAME = /^(head|classifier|output|embed_out|score)(\.base_layer)?$/;

/** The outermost modules that have an `outputHeads` method, each with the paths that it gives. */
function declarations(model: Model): { owner: string; heads: string[] }[] {
  const found: { owner: string; heads: string[] }[] = [];
  const paths = namedParts(model).map(([path]) => path);
  for (const [owner, module] of model instanceof Module ? model.namedModules() : []) {
    if (!module.outputHeads || found.some((outer) => isWithin(owner, outer.owner))) continue;
    const given: unknown = module.outputHeads();
    const isPart = (head: unknown) => paths.some((path) => isWithin(path, joinPath(owner, `${head}`)));
    if (!Array.isArray(given) || !given.every(isPart)) {
      throw new UsageError(
        `${module.constructor.name}.outputHeads() must list the paths of its layers, such as ["head"], but it gave ${JSON.stringify(given)}.`,
      );
    }
    found.push({ owner, heads: given.map((head) => joinPath(owner, head)) });
  }
  return found;
}

function sortLayers(model: Model): { heads: string[]; undeclared: string[] } {
  const declared = declarations(model);
  const names = namedLinearLayers(model).map(([name]) => name);
  const undeclared = names.filter((name) => !declared.some(({ owner }) => isWithin(name, owner)));
  const isHead = (name: string) =>
    undeclared.includes(name)
      ? isLanguageHead(name)
      : declared.some(({ heads }) => heads.some((head) => isWithin(name, head)));
  return { heads: names.filter(isHead), undeclared };
}

/** The linear layers that the model, or a module inside it, says are heads. */
export const declaredHeads = (model: Model): string[] => sortLayers(model).heads;

/**
 * The declared heads and, among layers that no `outputHeads` speaks for, the last to run. Until `lastToRun` is known,
 * that is taken to be a field with a head's usual name, or else the last layer. A model's only linear layer is no head.
 */
export function findHeads(model: Model, lastToRun?: string): string[] {
  const { heads, undeclared } = sortLayers(model);
  const names = namedLinearLayers(model).map(([name]) => name);
  const named = undeclared.findLast((name) => USUAL_NAME.test(name) || isLanguageHead(name));
  const last = names.length < 2 ? named : (lastToRun ?? named ?? names.at(-1));
  return names.filter((name) => heads.includes(name) || (name === last && undeclared.includes(name)));
}

/** Reports each linear layer as it runs, if their order could tell `findHeads` anything. */
export function watchRunOrder(model: Model, listener: (name: string) => void): Undo | undefined {
  const layers = namedLinearLayers(model);
  if (layers.length < 2 || sortLayers(model).undeclared.length === 0) return undefined;
  return undoAll(
    layers.map(([name, layer]) =>
      changeLayer(layer, { kind: "watch", around: (next, args) => (listener(name), next(...args)) }),
    ),
  );
}
