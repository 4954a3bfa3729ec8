import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { progressLine } from "../../callbacks/progress-line.js";
import { batches, capturePrinted, fit, Scripted } from "./scripted.js";

const printed = capturePrinted();

function pretendTerminal(isTTY) {
  const { stderr } = process;
  const before = { isTTY: stderr.isTTY, columns: stderr.columns };
  Object.assign(stderr, { isTTY, columns: 80 });
  vi.stubEnv("TERM", "xterm");
  onTestFinished(() => void (Object.assign(stderr, before), vi.unstubAllEnvs()));
  const written = [];
  vi.spyOn(stderr, "write").mockImplementation((text) => written.push(text) > 0);
  return written;
}

/** Each batch takes one second on a pretended clock. */
function fitSlowly(options, hooks) {
  let clock = 0;
  vi.spyOn(performance, "now").mockImplementation(() => clock);
  const model = Object.assign(new Scripted([0.25]), { onTrainBatchStart: () => (clock += 1000), ...hooks });
  return fit(
    model,
    { enableProgressBar: true, enableCheckpointing: false, ...options },
    { train: batches(25, "int32") },
  );
}
const withoutLoss = (line) => line.replace(/ loss \S+/, " loss _");

test("without a terminal it prints a plain line every ten seconds, and the result", async () => {
  const written = pretendTerminal(false);
  await fitSlowly();
  expect(printed.slice(1).map(withoutLoss)).toEqual([
    "epoch 1/1  step 10/25  loss _  6 tokens/s  0:15 left",
    "epoch 1/1  step 20/25  loss _  6 tokens/s  0:05 left",
    "epoch 1/1  step 25/25  loss _  val_loss 0.2500",
    "Trained for 0:25, at 6 tokens/s",
  ]);
  expect(written).toEqual([]);
});

test("a time limit shortens the time left", async () => {
  pretendTerminal(false);
  await fitSlowly({ maxTime: "00:00:12" });
  expect(printed[1]).toMatch(/step 10\/25 .* 0:02 left$/);
});

test("on a terminal the line makes way for other output, and is gone after an error", async () => {
  const written = pretendTerminal(true);
  const { write } = process.stderr;
  const onTrainBatchEnd = ({ batchIndex }) => {
    if (batchIndex === 1) process.stderr.write("hello\n");
    if (batchIndex === 3) throw new Error("broken");
  };
  await expect(fitSlowly({}, { onTrainBatchEnd })).rejects.toThrow("broken");
  const erase = "\r\x1b[2K";
  expect(written.map((text) => text.replace(/[█░].*(step \d+).*/, "$1"))).toEqual([
    `${erase}step 1`,
    erase,
    "hello\n",
    `${erase}step 2`,
    `${erase}step 3`,
    erase,
  ]);
  expect(process.stderr.write).toBe(write);
});

test("a narrow line drops optional fields and keeps the rest", () => {
  const fields = [{ text: "epoch 1/3", dropOrder: 1 }, { text: "loss 2.5" }, { text: "val_acc 0.9", dropOrder: 2 }];
  const fits = (width, share) => {
    const line = progressLine(fields, share, width);
    return line.length <= width && line.includes("loss 2.5") && (width < 40 || line.includes("val_acc"));
  };
  fc.assert(fc.property(fc.integer({ min: 8, max: 120 }), fc.double({ min: 0, max: 2, noNaN: true }), fits), {
    seed: 6,
  });
});

test("a fit that stops at the end of an epoch names that epoch, not the next", async () => {
  pretendTerminal(false);
  await fitSlowly({ maxEpochs: 5, maxSteps: 50 });
  expect(printed.at(-2)).toMatch(/^epoch 2\/5 {2}step 50\/50/);
});
