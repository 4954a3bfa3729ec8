/** Finds or builds the addon, chooses its CPU path, and registers it with tfjs. */
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { addonPaths, BUILD_SCRIPT } from "#native-build";
import * as tf from "@tensorflow/tfjs";
import { UsageError, warnOnce } from "../support/errors.js";
import { suggest } from "../support/options.js";
import type { Addon } from "./addon.js";
import { registerKernels } from "./kernels/index.js";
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

function findOrBuildAddon(): string {
  const paths = addonPaths();
  const existing = paths.find(existsSync);
  if (existing) return existing;
  console.error("Trencadis is building its native engine. This happens once and takes about half a minute.");
  const build = spawnSync(process.execPath, [BUILD_SCRIPT, "--strict"], { encoding: "utf8" });
  const built = paths.find(existsSync);
  if (built) return built;
  throw new Error(
    `${build.stderr?.trim() || build.error?.message || "the build was interrupted"}. ` +
      `Install GCC or Clang (apt install g++, or xcode-select --install), or name a compiler in CXX, and run again`,
  );
}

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
  const addon = createRequire(import.meta.url)(findOrBuildAddon()) as Addon;
  addon.setThreads(threads);
  addon.setMemoryLimit(memoryLimit());
  const choice = choosePath(addon, process.env.TRENCADIS_ISA);
  registerKernels(addon);
  tf.registerBackend(NATIVE_BACKEND, () => new NativeBackend(addon), PRIORITY);
  return (loaded = { addon, threads, ...choice });
}
