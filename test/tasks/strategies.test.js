import * as trencadis from "trencadis";
import { expect, test } from "vitest";
import { runOnRanks } from "../distributed/ranks.js";
import { capturePrinted, files, fixture, REVIEWS, writePhotos } from "./helpers.js";
import { trainTasks } from "./strategies-job.js";

capturePrinted();

test("every task scores under each strategy as in one process, and its checkpoint loads whole", async () => {
  const path = files({ "reviews.json": REVIEWS.slice(0, 26) });
  await writePhotos(path("photos"), 8);
  const input = { folder: path(), bert: fixture("bert") };
  const ranks = await runOnRanks(new URL("strategies-job.js", import.meta.url), { ranks: 2, input });
  expect(ranks[1]).toEqual(ranks[0]);
  const alone = {
    tensor: await trainTasks(trencadis, input, "tensor-alone", () => ({})),
    data: await trainTasks(trencadis, input, "data-alone", () => ({ accumulateGradBatches: 2 })),
  };
  const samples = { table: REVIEWS[0], text: "the food was good", images: path("photos/red/0.JPG") };
  const scoreOf = async (name, task) =>
    (await (await trencadis.loadModel(path(`${name}-${task}.safetensors`))).predict(samples[task]))[0].score;
  for (const [name, results] of Object.entries(ranks[0])) {
    const kind = name === "tensor" ? "tensor" : "data";
    for (const [task, scores] of Object.entries(results)) {
      expect(scores, `${task} under ${name}`).toEqual(alone[kind][task].map((score) => expect.closeTo(score, 4)));
      expect(await scoreOf(name, task), `${task} from ${name}`).toBeCloseTo(await scoreOf(`${kind}-alone`, task), 4);
    }
  }
});
