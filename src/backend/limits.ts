/** What the system lets this process use: the limits of its container and of `ulimit`. */
import { readFileSync } from "node:fs";
import { totalmem } from "node:os";
import { posix } from "node:path";

function read(root: string, ...parts: string[]): string {
  try {
    return readFileSync(posix.join(root, ...parts), "utf8").trim();
  } catch {
    return "";
  }
}

/** Takes a function that reads one of a control group's files, and gives the group's limit. */
type ReadLimit = (file: (name: string) => string) => number;

/** The tightest limit on this process's control group or on one above it, under cgroup v1 or v2. */
function tightest(root: string, controller: string, version1: ReadLimit, version2: ReadLimit): number {
  let least = Infinity;
  for (const line of read(root, "proc/self/cgroup").split("\n")) {
    const [, controllers = "", group = "/"] = /^\d+:([^:]*):(.*)$/.exec(line) ?? [];
    const isVersion2 = controllers === "";
    if (!isVersion2 && !controllers.split(",").includes(controller)) continue;
    // A container may see its own group at the top, under a name that is the host's.
    for (let folder = posix.resolve("/", group); ; folder = posix.dirname(folder)) {
      const file = (name: string) => read(root, "sys/fs/cgroup", isVersion2 ? "" : controller, folder, name);
      const limit = (isVersion2 ? version2 : version1)(file);
      if (limit > 0) least = Math.min(least, limit);
      if (folder === "/") break;
    }
  }
  return least;
}

/** In cores. */
export function cpuQuota(root = "/"): number {
  const ratio = ([quota, period]: string[]) => Number(quota) / Number(period);
  return tightest(
    root,
    "cpu",
    (file) => ratio([file("cpu.cfs_quota_us"), file("cpu.cfs_period_us")]),
    (file) => ratio(file("cpu.max").split(" ")),
  );
}

export interface MemoryAllowance {
  bytes: number;
  /** Ends the sentence "This process may use 2 GiB, ...". */
  source: string;
}

/** The tightest of the limits. From each but the machine's, what Node.js itself already takes of it is deducted. */
export function readMemoryAllowance(root = "/"): MemoryAllowance {
  const [limits, status] = ["limits", "status"].map((file) => read(root, "proc/self", file));
  const ulimit = (name: string) => Number(new RegExp(`^Max ${name} +(\\d+)`, "m").exec(limits)?.[1] ?? Infinity);
  const taken = (name: string) => 1024 * Number(new RegExp(`^${name}:\\s+(\\d+) kB`, "m").exec(status)?.[1] ?? 0);
  const group = tightest(
    root,
    "memory",
    (file) => Number(file("memory.limit_in_bytes")),
    (file) => Number(file("memory.max")),
  );
  const container = Math.min(group, (root === "/" && process.constrainedMemory()) || Infinity);
  return [
    { bytes: totalmem(), source: "the machine's memory" },
    { bytes: container - taken("RssAnon"), source: "under its container's limit" },
    { bytes: ulimit("address space") - taken("VmSize"), source: "under ulimit -v" },
    { bytes: ulimit("data size") - taken("VmData"), source: "under ulimit -d" },
  ].reduce((least, each) => (each.bytes < least.bytes ? { ...each, bytes: Math.max(each.bytes, 0) } : least));
}

let allowance: MemoryAllowance | undefined;

/** As it was when the engine was loaded, before any tensor took a share. */
export const memoryAllowance = (): MemoryAllowance => (allowance ??= readMemoryAllowance());
