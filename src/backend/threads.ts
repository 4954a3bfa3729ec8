import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { posix } from "node:path";
import { UsageError } from "../support/errors.js";

const MAX_THREADS = 1024;

function readOrEmpty(path: string): string {
  try {
    return readFileSync(path, "utf8").trim();
  } catch {
    return "";
  }
}

/** The tightest CPU quota on this process's control group or one above it, in cores. */
export function cpuQuota(root = "/"): number {
  let cores = Infinity;
  const read = (...parts: string[]) => readOrEmpty(posix.join(root, ...parts));
  for (const line of read("proc/self/cgroup").split("\n")) {
    const [, controllers = "", group = "/"] = line.split(":");
    const isVersion2 = controllers === "";
    if (!isVersion2 && !controllers.split(",").includes("cpu")) continue;
    for (let folder = posix.resolve("/", group); ; folder = posix.dirname(folder)) {
      const [quota, period] = isVersion2
        ? read("sys/fs/cgroup", folder, "cpu.max").split(" ")
        : ["cpu.cfs_quota_us", "cpu.cfs_period_us"].map((file) => read("sys/fs/cgroup/cpu", folder, file));
      if (Number(quota) > 0 && Number(period) > 0) cores = Math.min(cores, Number(quota) / Number(period));
      if (folder === "/") break;
    }
  }
  return cores;
}

/** Rounded down under a quota: a thread more than it allows would get all of them paused. */
export function threadCount(): number {
  const wanted = process.env.TRENCADIS_NUM_THREADS?.trim();
  if (!wanted) return Math.max(1, Math.min(availableParallelism(), Math.floor(cpuQuota()), MAX_THREADS));
  if (/^\d+$/.test(wanted) && Number(wanted) >= 1 && Number(wanted) <= MAX_THREADS) return Number(wanted);
  throw new UsageError(
    `TRENCADIS_NUM_THREADS is "${wanted}". Give a whole number from 1 to ${MAX_THREADS}, or unset it.`,
  );
}
