/** Loads the addon, chooses its CPU path, and registers it with tfjs. */
import * as tf from "@tensorflow/tfjs";
import { UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import type { Addon } from "./addon.js";
import { registerKernels } from "./kernels/index.js";
import { loadAddon } from "./load-addon.js";
import { memoryLimit } from "./memory.js";
import { NativeBackend } from "./native-backend.js";
import { NATIVE_BACKEND } from "./storage.js";
import { threadCount } from "./threads.js";

export interface PathChoice {
  isa: string;
  /** Why each faster path is not in use. */
  notes: string[];
}

export interface NativeEngine extends PathChoice {
  addon: Addon;
  threads: number;
}

/** Above tfjs-node's 3, so that tfjs prefers us when it has to choose. */
const PRIORITY = 4;

/** Takes the fastest path, from `cap` down, that the machine has and that passes its self-test. */
export function choosePath(addon: Pick<Addon, "paths" | "selectPath">, cap?: string): PathChoice {
  const paths = addon.paths();
  const names = paths.map(([name]) => name);
  const first = cap ? names.indexOf(cap.trim().toLowerCase().replaceAll("_", "-")) : 0;
  if (first < 0)
    throw new UsageError(`TRENCADIS_ISA is "${cap}", which is not a CPU path. ${suggest(cap ?? "", names)}`);
  const notes: string[] = [];
  for (const [index, [name, obstacle]] of paths.entries()) {
    if (index < first) {
      if (!names[first].endsWith("-model")) notes.push(`${name}: ${obstacle || `TRENCADIS_ISA is ${cap}`}.`);
    } else if (obstacle) {
      notes.push(`${name}: ${obstacle}.`);
    } else if (addon.selectPath(name)) {
      return { isa: name, notes };
    } else {
      notes.push(`${name}: it gave a wrong result in its self-test.`);
      warnOnce(
        `The CPU path ${name} gave a wrong result in its self-test, so a slower one is used. Please report this.`,
      );
    }
  }
  throw new Error("no CPU path passed its self-test");
}

let loaded: NativeEngine | undefined;

export function loadedNativeEngine(): NativeEngine | undefined {
  return loaded;
}

export function loadNativeEngine(): NativeEngine {
  if (loaded) return loaded;
  const threads = threadCount();
  const addon = loadAddon();
  addon.setThreads(threads);
  addon.setMemoryLimit(memoryLimit());
  const choice = choosePath(addon, process.env.TRENCADIS_ISA);
  registerKernels(addon);
  tf.registerBackend(NATIVE_BACKEND, () => new NativeBackend(addon), PRIORITY);
  return (loaded = { addon, threads, ...choice });
}
