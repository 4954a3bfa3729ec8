/** Ranks that mpirun or srun started. */
import { writeSync } from "node:fs";
import { messageOf, UsageError } from "../../support/errors.js";
import { describeFailure, firstFailure, reportFailure } from "../communication/failure.js";
import { rankAddon } from "../communication/rank-addon.js";
import { type Membership, type Placement, printsAllRanks } from "./placement.js";

const LIBRARIES = ["libmpi.so.40", "libmpi.so", "libmpi.40.dylib", "libmpi.dylib"];
const KEPT_CHARACTERS = 2000;

function loadOpenMpi(launcher: string): [rank: number, size: number] {
  const named = process.env.TRENCADIS_MPI_LIBRARY;
  const causes: string[] = [];
  for (const library of named ? [named] : LIBRARIES) {
    try {
      return rankAddon().joinMpi(library);
    } catch (error) {
      causes.push(messageOf(error).replace("Native joinMpi: ", ""));
    }
  }
  throw new UsageError(
    `${launcher} started this run, which needs Open MPI: ${causes[0]} ` +
      "Install it (apt install openmpi-bin), or give the path of its libmpi in TRENCADIS_MPI_LIBRARY.",
  );
}

/** Drops this process's output. Returns a function that gives the end of what went to standard error. */
function mute(): () => string {
  let tail = "";
  for (const stream of [process.stdout, process.stderr]) {
    stream.write = (text: string | Uint8Array, ...rest: unknown[]) => {
      if (stream === process.stderr) tail = (tail + Buffer.from(text).toString()).slice(-KEPT_CHARACTERS);
      const done = rest.at(-1);
      if (typeof done === "function") process.nextTick(done);
      return true;
    };
  }
  return () => tail.trim();
}

function abort(): void {
  const failure = firstFailure();
  if (!failure) return;
  writeSync(process.stderr.fd, `error: ${describeFailure(failure)}\n`);
  rankAddon().abortRanks();
}

export function joinMpi(expected: Placement): Membership {
  const [rank, size] = loadOpenMpi(expected.launcher);
  if (size !== expected.size || rank !== expected.rank) {
    throw new UsageError(
      `${expected.launcher} started ${expected.size} tasks, but Open MPI sees ${size}. Use Open MPI's mpirun, or srun --mpi=pmix.`,
    );
  }
  const mutedOutput = rank > 0 && !printsAllRanks() ? mute() : () => "";
  process.once("exit", (code) => {
    if (code !== 0) {
      // The launcher ends the others on seeing the code. An abort here would cut off Node's own report of an error.
      reportFailure("died", rank, `exited with code ${code}. ${mutedOutput()}`.trim());
      const failure = firstFailure();
      if (failure && rank > 0) writeSync(process.stderr.fd, `error: ${describeFailure(failure)}\n`);
      return;
    }
    try {
      rankAddon().leaveRanks();
    } finally {
      abort();
    }
  });
  return { rank, size, transport: "MPI", end: async () => abort() };
}
