import { spawn } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import fc from "fast-check";
import { expect, test } from "vitest";
import { TYPE_CODES } from "../../src/backend/addon.js";
import { rankAddon } from "../../src/distributed/communication/rank-addon.js";
import { findPlacement } from "../../src/distributed/launch/placement.js";
import { temporaryFolder } from "../trainer/helpers.js";
import { mpiObstacle, runNode } from "./ranks.js";

const path = (name) => fileURLToPath(new URL(name, import.meta.url));

/** A process that has ended, but that nobody has reaped, is not running. */
function isRunning(pid) {
  try {
    process.kill(Number(pid), 0);
    return process.platform !== "linux" || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}

test.for([
  ["throw", 1, "shared", /Rank 1 failed: RangeError: a sample is broken\r?\n\s+at .*failing-script/],
  ["throw", 0, "shared", /RangeError: Rank 0 failed: a sample is broken/],
  ["kill", 1, "shared", process.platform === "win32" ? /Rank 1 exited with code 1/ : /Rank 1 was killed by SIGKILL/],
  ["stall", 1, "shared", /Rank 1 stalled/],
  ["stall", 0, "shared", /Rank 0 stalled/],
  ["start", 1, "shared", /Rank 1 exited with code 1[^]*the data is missing/],
  ["save", 0, "shared", /out of step.*gathering the weights/],
  ["throw", 1, "mpi", /Rank 1 failed: RangeError: a sample is broken/],
  ["leave", 1, "mpi", /Rank 1 reached the end of the program/],
])("%s on rank %i over %s ends the run with its cause, and leaves no process", async (each, { skip }) => {
  const [fault, rank, communicator, cause] = each;
  skip(communicator === "mpi" && !!mpiObstacle, mpiObstacle);
  const folder = temporaryFolder();
  const mpiRanks = communicator === "mpi" ? 2 : undefined;
  const run = await runNode([path("failing-script.js"), fault, String(rank), folder], { mpiRanks });
  expect(run).toMatchObject({ failed: true, timedOut: false, stderr: expect.stringMatching(cause) });
  expect(readdirSync(folder)).toHaveLength(2);
  await expect.poll(() => readdirSync(folder).filter(isRunning), { timeout: 10_000 }).toEqual([]);
});

test("a recipe with two devices prints one result and writes one run", async () => {
  const folder = temporaryFolder();
  const flags = ["--trainer.devices", "2", "--trainer.max_epochs", "2", "--trainer.default_root_dir", folder, "--json"];
  const run = await runNode([path("../../bin/trencadis.js"), "fit", path("../../recipes/rings.yaml"), ...flags]);
  expect(run.failed, run.stderr).toBe(false);
  expect(run.stderr.match(/ddp on 2 ranks over shared memory/g)).toHaveLength(1);
  // 126 training rows make 8 batches, which are 4 turns.
  expect(JSON.parse(run.stdout)).toMatchObject({ global_step: 8, log_dir: join(folder, "version_0") });
  expect(readdirSync(folder)).toEqual(["version_0"]);
});

const pmiOfSlurm = (size) => ({ SLURM_JOB_ID: "77", PMI_JOBID: "77.0", PMI_RANK: "0", PMI_SIZE: size });

test.runIf(process.platform === "linux")("the first task of an srun from an interactive shell is a rank", () => {
  const task = spawn("cat");
  const step = { SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "4", SLURM_PTY_PORT: "1" };
  const found = [task.pid, process.pid].map((pid) => findPlacement({ ...step, SLURM_TASK_PID: String(pid) }));
  task.kill();
  expect(found).toEqual(Array(2).fill({ launcher: "srun", rank: 0, size: 4 }));
});

test.for([
  [{ OMPI_COMM_WORLD_RANK: "2", OMPI_COMM_WORLD_SIZE: "4", SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "2" }, "mpirun"],
  [{ SLURM_PROCID: "2", SLURM_STEP_NUM_TASKS: "4" }, "srun"],
  [{ SLURM_PROCID: "0", SLURM_NTASKS: "4" }, undefined],
  [{ SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "1" }, undefined],
  [{ SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "1", PMI_RANK: "2", PMI_SIZE: "4" }, "mpiexec"],
  [{ SLURM_PROCID: "1", SLURM_STEP_NUM_TASKS: "2", PMI_RANK: "2", PMI_SIZE: "4" }, "mpiexec"],
  [{ SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "1", MV2_COMM_WORLD_RANK: "2", MV2_COMM_WORLD_SIZE: "4" }, "mpiexec"],
  [{ SLURM_PROCID: "2", SLURM_STEP_NUM_TASKS: "4", ...pmiOfSlurm("1") }, "srun"],
  [{ SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "4", SLURM_PTY_PORT: "1" }, undefined],
  [{ SLURM_PROCID: "0", SLURM_STEP_NUM_TASKS: "4", SLURM_PTY_PORT: "1", ...pmiOfSlurm("4") }, undefined],
  [{ SLURM_PROCID: "2", SLURM_STEP_NUM_TASKS: "4", SLURM_PTY_PORT: "1" }, "srun"],
  [{ TRENCADIS_RANK: "", TRENCADIS_WORLD_SIZE: "2" }, undefined],
])("the environment %o means the launcher %s", ([environment, launcher]) => {
  expect(findPlacement(environment)).toEqual(launcher && { launcher, rank: 2, size: 4 });
});

test("the addon refuses arguments that do not fit, and survives them", () => {
  const addon = rankAddon();
  expect(() => addon.joinedRanks()).toThrow(/has not joined/);
  expect(() => addon.createSharedMemory(257)).toThrow(/1 to 256/);
  const memory = addon.createSharedMemory(1);
  expect(() => addon.joinShared(memory, 0, 2)).toThrow(/not this run's shared memory|cannot be mapped/);
  expect(() => addon.joinMpi("no-such-library.so")).toThrow(/no-such-library/);
  addon.joinShared(memory, 0, 1);

  const [x, y] = [4, 4].map((count) => addon.allocate(0, count));
  const fits = (start, count) => start >= 0 && count >= 0 && start + count <= 4;
  const number = fc.oneof(fc.integer({ min: -1, max: 5 }), fc.constantFrom(2 ** 44, NaN));
  const property = fc.property(number, number, number, (start, count, yStart) => {
    const reduce = () => addon.reduceAcross([0], x, [start], [count], y, yStart, false, Float32Array.of(1));
    const gather = () => addon.gatherAcross([0], x, start, [count], y);
    (fits(start, count) && fits(yStart, count) ? expect(reduce).not : expect(reduce)).toThrow();
    (fits(start, count) ? expect(gather).not : expect(gather)).toThrow();
  });
  fc.assert(property, { seed: 1 });
  for (const members of [[], [1], [0, 0], [0, 1]])
    expect(() =>
      addon.gatherAcross(
        members,
        x,
        0,
        members.map(() => 1),
        y,
      ),
    ).toThrow(/a group lists/);

  expect(() => addon.startAverage(x)).toThrow(/no pass has begun/);
  addon.beginAverages([0], 1, new Uint8Array(0));
  expect(() => addon.startAverage(addon.allocate(TYPE_CODES.int32, 4))).toThrow(/only float32/);
  const released = addon.allocate(0, 1 << 24);
  addon.startAverage(released);
  addon.release(released);
  expect(addon.finishAverages()).toBe(1);
});
