import { execFile, spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const RUNNER = fileURLToPath(new URL("rank-runner.js", import.meta.url));
const LONGEST_RUN = 110_000;

/** Why the MPI tests cannot run here, if they cannot. */
export const mpiObstacle = /open ?(mpi|rte)/i.test(
  spawnSync("mpirun", ["--version"], { encoding: "utf8" }).stdout ?? "",
)
  ? undefined
  : "Open MPI is not installed (apt install openmpi-bin)";

/** Runs `node ...words`, under mpirun if `mpiRanks` is given. Resolves however the run ends. */
export function runNode(words, { mpiRanks, env, cwd } = {}) {
  const mpirun = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", String(mpiRanks)];
  const [command, ...args] = [...(mpiRanks ? mpirun : []), process.execPath, ...words];
  const mpi = { OMPI_ALLOW_RUN_AS_ROOT: "1", OMPI_ALLOW_RUN_AS_ROOT_CONFIRM: "1", OMPI_MCA_pml: "ob1" };
  const local = { OMPI_MCA_btl: "self,vader", OMPI_MCA_odls_base_sigkill_timeout: "0" };
  const options = {
    cwd,
    env: { ...process.env, TRENCADIS_NUM_THREADS: "1", ...mpi, ...local, ...env },
    timeout: LONGEST_RUN,
    maxBuffer: 2 ** 28,
  };
  return new Promise((resolve) => {
    execFile(command, args, options, (error, stdout, stderr) =>
      resolve({ failed: error !== null, timedOut: error?.killed ?? false, stdout, stderr }),
    );
  });
}

/** Calls a module's default export, `async (world, input) => result`, on each rank. Gives the results by rank. */
export async function runOnRanks(job, { ranks, communicator = "shared", input = null }) {
  const words = [RUNNER, String(job), String(ranks), JSON.stringify(input)];
  const { failed, stdout, stderr } = await runNode(words, { mpiRanks: communicator === "mpi" ? ranks : undefined });
  if (failed) throw new Error(`The ranks failed:\n${stderr}`);
  return JSON.parse(stdout.trimEnd().split("\n").at(-1));
}
