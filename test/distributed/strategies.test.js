import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as trencadis from "trencadis";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { captureNotices } from "../trainer/helpers.js";
import { mpiObstacle, runOnRanks } from "./ranks.js";
import * as scenarios from "./scenarios.js";

captureNotices();

const ONE = { replicas: 1 };
const DATA_PARALLEL = ["ddp", "zero1", "zero2", "zero3"];
const COMBINED = ["tensor+ddp", "tensor+zero1", "tensor+zero3"];
/** Checkpoints pass from one process to 2 ranks, on to 3 and 4, and back to one process, changing strategy each time. */
const RELAY = {
  2: { resumes: { zero3: "one" }, saves: { zero1: "2-zero1", zero3: "2-zero3", tensor: "2-tensor" } },
  3: { resumes: { ddp: "2-zero3", zero2: "2-zero1", tensor: "2-tensor" }, saves: { zero2: "3-zero2", ddp: "3-ddp" } },
  4: { resumes: { "tensor+zero3": "3-ddp", "tensor+ddp": "3-zero2" }, saves: { "tensor+zero3": "4-both" } },
};

const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
afterAll(() => rmSync(folder, { recursive: true }));

const memo = new Map();
const once = (key, make) => memo.get(key) ?? memo.set(key, make()).get(key);
const uninterrupted = () => once("whole", () => scenarios.llamaInTwoParts(trencadis, ONE, folder, { saveAs: "one" }));

const resultsOn = (ranks, communicator = "shared") =>
  once(`${ranks} ${communicator}`, async () => {
    const isThorough = communicator === "shared";
    if (isThorough) await (ranks === 2 ? uninterrupted() : resultsOn(ranks - 1));
    const input = { folder, isThorough, ...RELAY[ranks] };
    return runOnRanks(new URL("strategies-job.js", import.meta.url), { ranks, communicator, input });
  });

function expectClose(actual, expected) {
  for (const [key, values] of Object.entries(expected)) {
    expect(actual[key], key).toHaveLength(values.length);
    const worst = values.reduce((most, value, i) => Math.max(most, Math.abs(value - actual[key][i])), 0);
    expect(worst, key).toBeLessThan(1e-4);
  }
}

describe.for([2, 3, 4])("on %i ranks", (ranks) => {
  const names = [...DATA_PARALLEL, "tensor", ...(ranks === 4 ? COMBINED : [])];
  const replicasOf = (name) => (name === "tensor" ? 1 : COMBINED.includes(name) ? 2 : ranks);
  const oneProcess = (name) => once(replicasOf(name), () => scenarios.llama(trencadis, ONE, 2 * replicasOf(name)));

  describe.for(["shared", "mpi"])("over %s", (communicator) => {
    const results = (skip) => (
      skip(communicator === "mpi" && !!mpiObstacle, mpiObstacle),
      resultsOn(ranks, communicator)
    );

    test("collectives give the sums of plain JavaScript, bit for bit, in any storage", async ({ skip }) => {
      expect((await results(skip)).map(({ collectives }) => collectives)).toEqual(Array(ranks).fill(31));
    });

    test("ddp sends gradients during the backward pass, and gets the bits of sending them after it", async ({
      skip,
    }) => {
      const ranksResults = await results(skip);
      for (const { sending } of ranksResults) {
        expect(sending.early.events.slice(0, 7)).toEqual([...Array(4).fill("sent"), "backward", "sent", "sent"]);
        expect(sending.late.events).not.toContain("sent");
        expect([sending.early.weights, sending.late.weights]).toEqual(
          Array(2).fill(ranksResults[0].sending.late.weights),
        );
      }
    });

    test.for(names)("%s gives one process's losses and weights, the same on every rank", async (name, { skip }) => {
      const [first, ...others] = await results(skip);
      expectClose(first.llama[name], await oneProcess(name));
      for (const other of others) expect(other.llama[name]).toEqual(first.llama[name]);
    });
  });

  test("both communicators give the same bits", async ({ skip }) => {
    skip(!!mpiObstacle, mpiObstacle);
    expect((await resultsOn(ranks, "mpi"))[0].llama).toEqual((await resultsOn(ranks))[0].llama);
  });

  test.for(DATA_PARALLEL)("%s trains a compiled model twice, and predicts every sample in order", async (name) => {
    const expected = await once(`stock ${ranks}`, () => scenarios.stockModel(trencadis, ONE, 2 * ranks));
    for (const { stock } of await resultsOn(ranks)) expectClose(stock[name], expected);
  });

  test.for(DATA_PARALLEL)("%s lets ranks skip batches and use different parameters", async (name) => {
    const expected = await once(`branching ${ranks}`, () => scenarios.branching(trencadis, ONE, ranks));
    for (const { branching } of await resultsOn(ranks)) expectClose(branching[name], expected);
  });

  test.for(Object.entries(RELAY[ranks].resumes))("%s resumes in mid-step from %s", async ([name]) => {
    const { losses, ...rest } = await uninterrupted();
    for (const { resumed } of await resultsOn(ranks)) expectClose(resumed[name], { losses: losses.slice(1), ...rest });
  });
});

test("one process resumes from tensor parallelism under ZeRO-3", async () => {
  await resultsOn(4);
  const { losses, ...rest } = await uninterrupted();
  const resumed = await scenarios.llamaInTwoParts(trencadis, ONE, folder, { resumeFrom: "4-both" });
  expectClose(resumed, { losses: losses.slice(1), ...rest });
});

describe("on two ranks", () => {
  let both;
  beforeAll(async () => void (both = await resultsOn(2)));

  test("ZeRO-3 and tensor parallelism hold at most 0.6 of one process's weight and optimizer bytes", async () => {
    const one = await scenarios.heldBytes(trencadis, ONE);
    for (const { bytes } of both) {
      expect(bytes.ddp.held).toBe(one.held);
      expect(bytes.zero1.held).toBeLessThan(0.85 * one.held);
      expect(bytes.zero3.held).toBeLessThan(0.6 * one.held);
      expect(bytes.tensor.held).toBeLessThan(0.6 * one.held);
      expect(bytes.zero3.peak).toBeLessThan(bytes.zero2.peak);
      for (const name of DATA_PARALLEL) expect(bytes[name].leaked).toBe(one.leaked);
    }
  });

  test("ZeRO-3 changes nothing under activation checkpointing or bf16", () => {
    const [{ recomputed, llama, bf16, bf16Whole }] = both;
    expectClose(recomputed, llama.zero3);
    expect(bf16.losses).not.toEqual(llama.zero3.losses);
    expectClose({ losses: bf16.losses.slice(0, 1) }, { losses: bf16Whole.losses.slice(0, 1) });
    expect(bf16.valLoss[0]).toBeCloseTo(bf16Whole.valLoss[0], 2);
  });

  test("FP8 scales are those of the joined batch, unless reduceAmax is off", async () => {
    const expected = await scenarios.fp8Scales(trencadis, ONE, 32);
    for (const { fp8 } of both) expect(fp8).toEqual(expected);
    expect(both[0].fp8Unreduced.input).not.toEqual(both[1].fp8Unreduced.input);
  });

  test("an overflow in one rank's slice skips the step and halves the loss scale on both", () => {
    for (const { overflow } of both) expect(overflow).toEqual({ scale: 512, skipped: 1, weights: [-1, -1, -1, -1] });
  });

  test("five validation samples, or one, each count exactly once", () => {
    for (const { validation } of both) expect(validation).toEqual([22, 7]);
  });

  test("ranks with two and three batches end together, with rank 0's starting weights and buffers", () => {
    // The gradients are the means of 1 and 5, of 3 and 7, and of 9 alone.
    for (const { ownData } of both) expect(ownData).toEqual({ steps: 3, weight: -17, buffer: 3 });
  });

  test("one rank's wish to stop ends both at the same step", () => {
    expect(both.map(({ stoppedAt }) => stoppedAt)).toEqual([2, 2]);
  });

  test("loaders with different seeds still deal out each sample once, and rank 0 alone writes", () => {
    expect(both.flatMap(({ logged }) => logged.seen).sort()).toEqual([0, 1, 2, 3, 4, 5, 6]);
    const [{ logged }] = both;
    const inRun = ["", "/checkpoints", "/checkpoints/last.safetensors", "/metrics.csv"];
    expect(logged.files).toEqual(inRun.map((path) => join("version_0", path)));
    expect(logged.metrics["throughput/samples"]).toBe(7);
    expect(logged.metrics["device/rank_1/InUse"]).toBeGreaterThan(0);
  });
});
