/** Training and evaluation mode: who chose it, and how to change it for the length of a call. */
import type { Module } from "./module.js";
import { isWithin } from "./names.js";
import { holdRecurrentStates } from "./recurrent-state.js";

/** Why a module is in evaluation mode: a loader left it so, or someone called `eval()` on it. */
const reasons = new WeakMap<Module, "loaded" | "chosen">();

/** Sets the mode of a module's parts. Only `train()` undoes an earlier `eval()` on one of them. */
export function setMode(parts: Iterable<Module>, training: boolean): void {
  for (const part of parts) {
    part.training = training;
    if (training || reasons.get(part) === "loaded") reasons.delete(part);
  }
}

export function markEvalAsChosen<M extends Module>(module: M): M {
  reasons.set(module, "chosen");
  return module;
}

/** For loaders: the model is in evaluation mode, but a fit trains it, also as a field of another module. */
export function startInEvalMode<M extends Module>(module: M): M {
  reasons.set(module.train(false), "loaded");
  return module;
}

function switchModes(parts: Module[], training: boolean): () => void {
  const changed = parts.filter((part) => part.training !== training);
  for (const part of changed) part.training = training;
  return () => changed.forEach((part) => (part.training = !training));
}

/** Puts a module in evaluation mode. Returns a function that gives each part its own mode and recurrent state back. */
export function enterEvalMode(module: Module): () => void {
  const parts = module.namedModules().map(([, part]) => part);
  const undo = [switchModes(parts, false), holdRecurrentStates(module)];
  return () => undo.forEach((restore) => restore());
}

export function withEvalMode<T>(module: Module, work: () => T): T {
  const leave = enterEvalMode(module);
  try {
    return work();
  } finally {
    leave();
  }
}

/**
 * Puts a module, and the loaded models inside it, in training mode. Parts on which `eval()` was called stay as they
 * are. Returns a function that undoes it.
 */
export function enterTrainingMode(module: Module): () => void {
  const parts = module.namedModules();
  const pathsOf = (reason: string) =>
    parts.flatMap(([path, part]) => (path && !part.training && reasons.get(part) === reason ? [path] : []));
  const [woken, kept] = [module.training ? pathsOf("loaded") : [""], pathsOf("chosen")];
  const isUnder = (path: string, roots: string[]) => roots.some((root) => isWithin(path, root));
  const trained = parts.flatMap(([path, part]) => (isUnder(path, woken) && !isUnder(path, kept) ? [part] : []));
  return switchModes(trained, true);
}
