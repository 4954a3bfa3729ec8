import { readFileSync } from "node:fs";
import * as trencadis from "trencadis";
import { expect, test } from "vitest";
import { beside, JOBS, TRAINER } from "../fixtures/checkpoints/version-1-jobs.js";
import { captureNotices, watch } from "./helpers.js";

captureNotices();
const LOSSES = JSON.parse(readFileSync(beside("version-1-losses.json"), "utf8"));

async function resume(name, event, pick, options) {
  const [{ model, ...data }, trainer] = [JOBS[name](trencadis), new trencadis.Trainer({ ...TRAINER, ...options })];
  const seen = watch(trainer, event, pick);
  await trainer.fit(model, { ...data, ckptPath: beside(`version-1-${name}.safetensors`) });
  return seen;
}

test.each(Object.keys(JOBS))(
  "a %s checkpoint of format 1 resumes with the losses that it led to then",
  async (name) => {
    const losses = await resume(name, "trainBatchEnd", ({ loss }) => loss);
    expect(losses).toEqual(LOSSES[name].map((loss) => expect.closeTo(loss, 4)));
  },
);

test("its schedule goes on from its share of the run with more accumulation", async () => {
  const rate = ({ optimizer }) => optimizer.paramGroups[0].lr;
  const plain = await resume("lora", "beforeOptimizerStep", rate);
  expect(await resume("lora", "beforeOptimizerStep", rate, { accumulateGradBatches: 2 })).toEqual([plain[0], plain[2]]);
});
