/** Who started this process, and as which rank. */
import { readFileSync, readlinkSync } from "node:fs";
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
  openMpi: ["OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"],
  mvapich: ["MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"],
  pmi: ["PMI_RANK", "PMI_SIZE"],
  slurm: ["SLURM_PROCID", "SLURM_STEP_NUM_TASKS"],
  torchrun: ["RANK", "WORLD_SIZE"],
} as const;

type Environment = NodeJS.ProcessEnv;

export function placeIn(environment: Environment, source: keyof typeof LAUNCHER_VARIABLES) {
  const [rank, size] = LAUNCHER_VARIABLES[source].map((name) => Number(environment[name]?.trim() || NaN));
  return Number.isInteger(rank) && Number.isInteger(size) && rank >= 0 && rank < size ? { rank, size } : undefined;
}

/**
 * Whether this process was started by hand from the shell of `srun --pty`, whose variables describe the shell.
 * A later srun from that shell inherits SLURM_PTY_PORT, but its tasks read no terminal.
 */
function isInSlurmShell({ SLURM_PTY_PORT, SLURM_PROCID, SLURM_TASK_PID }: Environment): boolean {
  if (!SLURM_PTY_PORT || Number(SLURM_PROCID) !== 0 || Number(SLURM_TASK_PID) === process.pid) return false;
  try {
    return /^\/dev\/(pts|tty)/.test(readlinkSync(`/proc/${Number(SLURM_TASK_PID)}/fd/0`));
  } catch {
    return true;
  }
}

/** The innermost launcher counts. An mpirun or mpiexec in a Slurm job passes Slurm's variables on to its ranks. */
export function findPlacement(environment: Environment): Placement | undefined {
  const by = (launcher: Placement["launcher"], source: keyof typeof LAUNCHER_VARIABLES) => {
    const place = placeIn(environment, source);
    return place && { launcher, ...place };
  };
  // srun --mpi=pmi2 sets PMI's variables too, and they outlive its step in a shell.
  const isSlurmsPmi = environment.PMI_JOBID?.startsWith(`${environment.SLURM_JOB_ID}.`);
  const found =
    by("trencadis", "trencadis") ??
    by("mpirun", "openMpi") ??
    by("mpiexec", "mvapich") ??
    (isSlurmsPmi ? undefined : by("mpiexec", "pmi")) ??
    (isInSlurmShell(environment) ? undefined : by("srun", "slurm"));
  // A launcher that starts one task leaves the ranks to us.
  return found && found.size > 1 ? found : undefined;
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
