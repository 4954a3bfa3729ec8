import { EarlyStopping, ModelCheckpoint } from "trencadis/callbacks";
import { expect, test } from "vitest";
import { capturePrinted, fit, Scripted } from "./scripted.js";

const printed = capturePrinted();

test.each([
  ["patience runs out", { patience: 2 }, [5, 4, 4, 6, 1, 1], 4, /not improved on 4 for 2 checks/],
  ["an improvement renews patience", { patience: 2 }, [5, 6, 4, 6, 6, 1], 5, /not improved on 4/],
  ["gains are below minDelta", { patience: 2, minDelta: 0.5 }, [5, 4.9, 4.8, 1], 3, /not improved on 5/],
  ["higher is better", { patience: 0, mode: "max" }, [1, 2, 1, 3], 3, /not improved on 2 for 1 check\./],
  ["the threshold is passed", { stoppingThreshold: 2 }, [3, 1, 0], 2, /threshold of 2/],
  ["the metric is NaN", {}, [3, NaN, 0], 2, /val_loss is NaN/],
  ["NaN only counts as no gain", { checkFinite: false, patience: 2 }, [NaN, 3, NaN, NaN, 0], 4, /not improved on 3/],
  [
    "a training metric is followed",
    { monitor: "train_loss", mode: "max", patience: 1 },
    [1, 1, 1],
    2,
    /train_loss has not/,
  ],
])("stops when %s", async (_, options, losses, epochs, message) => {
  const trainer = await fit(new Scripted(losses), {
    callbacks: [new EarlyStopping(options)],
    enableCheckpointing: false,
  });
  expect(trainer.globalStep).toBe(2 * epochs);
  expect(printed.at(-1)).toMatch(message);
});

test("epochs without validation do not use up patience", async () => {
  const callbacks = [new EarlyStopping({ patience: 1 })];
  const trainer = await fit(new Scripted([0, 3, 0, 2, 0, 2, 0, 1]), { callbacks, checkValEveryNEpoch: 2 });
  expect(trainer.globalStep).toBe(12);
});

test("a stop that minEpochs puts off is withdrawn when the metric recovers", async () => {
  const trainer = await fit(new Scripted([2, 3, 1, 0.5, 0.2]), {
    callbacks: [new EarlyStopping({ patience: 1 })],
    minEpochs: 3,
  });
  expect(trainer.globalStep).toBe(10);
});

test.each([
  ["the end of an epoch", { maxEpochs: 3 }, "lastModelPath"],
  ["the middle of an epoch", { maxSteps: 5 }, "lastModelPath"],
  ["a validation", { maxEpochs: 3 }, "bestModelPath"],
  ["the stop itself", {}, "lastModelPath"],
])("resuming from %s keeps the wait count, best score and learning rate", async (_, limit, path) => {
  const run = async (options, ckptPath) => {
    const callbacks = [new EarlyStopping({ patience: 3 }), new ModelCheckpoint({ monitor: "val_loss" })];
    const trainer = await fit(new Scripted([5, 4, 6, 7, 8, 1, 1]), { callbacks, ...options }, { ckptPath });
    const [{ waitCount, bestScore }, checkpoint] = callbacks;
    return { checkpoint, outcome: [trainer.globalStep, waitCount, bestScore, trainer.optimizers[0].paramGroups[0].lr] };
  };
  const { checkpoint } = await run(limit);
  expect((await run({}, checkpoint[path])).outcome).toEqual([10, 3, 4, 2 ** -5]);
});

test("a second fit starts afresh", async () => {
  const callbacks = [new EarlyStopping({ patience: 1 })];
  await fit(new Scripted([1, 2, 3]), { callbacks });
  expect((await fit(new Scripted([9, 8, 7]), { callbacks })).globalStep).toBe(6);
});
