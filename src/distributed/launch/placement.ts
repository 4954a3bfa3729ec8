/** Who started this process, and as which rank. */
import { readFileSync } from "node:fs";
import { hostname } from "node:os";
import { loadNativeEngine } from "../../backend/native-engine.js";
import { threadCount } from "../../backend/threads.js";

export interface Placement {
  launcher: "trencadis" | "mpirun" | "srun" | "mpiexec";
  rank: number;
  size: number;
}

/** The variables with the rank and the number of ranks. The step's task count is set by srun, but not by sbatch. */
export const LAUNCHER_VARIABLES = {
  trencadis: ["TRENCADIS_RANK", "TRENCADIS_WORLD_SIZE"],
  mpirun: ["OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"],
  srun: ["SLURM_PROCID", "SLURM_STEP_NUM_TASKS"],
  mpiexec: ["PMI_RANK", "PMI_SIZE"],
} as const;

export function findPlacement(environment: NodeJS.ProcessEnv): Placement | undefined {
  for (const [launcher, names] of Object.entries(LAUNCHER_VARIABLES)) {
    const [rank, size] = names.map((name) => Number(environment[name] || NaN));
    if (!Number.isInteger(rank) || !Number.isInteger(size) || rank < 0 || rank >= size) continue;
    // A launcher that starts one task leaves the ranks to us.
    return size > 1 ? { launcher: launcher as Placement["launcher"], rank, size } : undefined;
  }
  return undefined;
}

/** Undefined in a process that was started by hand. */
export const placement = findPlacement(process.env);
// A process that this one starts is not that rank.
for (const name of LAUNCHER_VARIABLES.trencadis) delete process.env[name];

/** This process's rank. It is known from the start, before any ranks have met. */
export const launchedRank = (): number => placement?.rank ?? 0;

/** Equal for ranks that may run on the same cores. */
export function coreSet(): string {
  try {
    return `${hostname()} ${/Cpus_allowed_list:\s*(\S+)/.exec(readFileSync("/proc/self/status", "utf8"))?.[1]}`;
  } catch {
    return hostname();
  }
}

/** TRENCADIS_NUM_THREADS counts for each rank. Without it, the cores are divided. */
export function shareCores(sharers: number): void {
  if (process.env.TRENCADIS_NUM_THREADS?.trim()) return;
  const engine = loadNativeEngine();
  engine.threads = Math.max(1, Math.floor(threadCount() / sharers));
  engine.addon.setThreads(engine.threads);
}

/** Whether the output of ranks other than 0 is shown. */
export const printsAllRanks = (): boolean => !["", "0"].includes(process.env.TRENCADIS_PRINT_ALL_RANKS ?? "");

/** How this process takes part in a run, once it has joined. */
export interface Membership {
  rank: number;
  size: number;
  transport: "shared memory" | "MPI";
  /** Ends the run after its failure has been reported. */
  end(): Promise<void>;
}
