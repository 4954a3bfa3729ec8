/** Chooses what runs the kernels: our addon, tfjs-node, or the JavaScript of plain tfjs. */
import * as tf from "@tensorflow/tfjs";
import { messageOf, UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import { silenceAdvert } from "./engine-hook.js";
import { loadedNativeEngine, loadNativeEngine } from "./native-engine.js";
import { isNative, NATIVE_BACKEND } from "./storage.js";
import { loadTfjsNode, restoreRemovedUtilities, TFJS_NODE_BACKEND } from "./tfjs-node.js";

export const ENGINES = ["auto", "native", "tfjs-node", "tfjs"] as const;
export type EngineChoice = (typeof ENGINES)[number];
type Engine = Exclude<EngineChoice, "auto">;

export interface EngineInfo {
  engine: Engine;
  /** The native engine's CPU path and thread count. */
  isa: string | null;
  threads: number | null;
  /** Why each faster engine or path is not in use. */
  notes: string[];
}

/** Fastest first. */
const LOADERS: Record<Engine, { backend: string; load(): void }> = {
  native: { backend: NATIVE_BACKEND, load: loadNativeEngine },
  "tfjs-node": { backend: TFJS_NODE_BACKEND, load: loadTfjsNode },
  tfjs: { backend: "cpu", load: () => silenceAdvert(tf.findBackend("cpu")) },
};
const BY_SPEED = Object.keys(LOADERS) as Engine[];

const failures = new Map<Engine, string>();

/** An engine can load and still be broken, so it is judged by an op. */
function probe(): void {
  const [sum] = tf.tidy(() => tf.sum(tf.matMul([[1, 2]], [[3], [4]])).dataSync());
  if (sum !== 11) throw new Error(`a test product gave ${sum} instead of 11`);
}

function tryEngine(engine: Engine): boolean {
  if (failures.has(engine)) return false;
  const before = tf.getBackend();
  try {
    LOADERS[engine].load();
    // The promise only wraps a switch that has already happened.
    void tf.setBackend(LOADERS[engine].backend);
    probe();
    return true;
  } catch (error) {
    if (error instanceof UsageError) throw error;
    failures.set(engine, messageOf(error));
    if (before) void tf.setBackend(before);
    return false;
  }
}

function checkChoice(choice: string, source: string): EngineChoice {
  if ((ENGINES as readonly string[]).includes(choice)) return choice as EngineChoice;
  throw new UsageError(`${source} is "${choice}". ${suggest(String(choice), ENGINES)}`);
}

/** Makes an engine the active tfjs backend. "auto" takes TRENCADIS_ENGINE, or else the fastest that works. */
export function useEngine(choice: EngineChoice = "auto"): void {
  restoreRemovedUtilities();
  const fromEnvironment = () => checkChoice(process.env.TRENCADIS_ENGINE?.toLowerCase() || "auto", "TRENCADIS_ENGINE");
  const wanted = checkChoice(choice, "The engine") === "auto" ? fromEnvironment() : choice;
  if (wanted !== "auto") {
    if (!tryEngine(wanted)) throw new UsageError(`The engine "${wanted}" is unavailable: ${failures.get(wanted)}.`);
    return;
  }
  const engine = BY_SPEED.find(tryEngine);
  if (engine === "native") return;
  warnOnce(
    `Running on ${engine}, which is much slower, because the native engine is unavailable: ${failures.get("native")}.`,
  );
}

export function engineInfo(): EngineInfo {
  const native = loadedNativeEngine();
  if (native && isNative())
    return { engine: "native", isa: native.isa, threads: native.threads, notes: [...native.notes] };
  const engine = tf.getBackend() === TFJS_NODE_BACKEND ? "tfjs-node" : "tfjs";
  const faster = BY_SPEED.slice(0, BY_SPEED.indexOf(engine));
  const notes = faster.map((name) => `${name}: ${failures.get(name) ?? "another engine was chosen"}.`);
  return { engine, isa: null, threads: null, notes };
}
