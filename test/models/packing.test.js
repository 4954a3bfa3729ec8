import * as tf from "@tensorflow/tfjs";
import { AutoModel, observeKernels } from "trencadis";
import { expect, test } from "vitest";
import { expectClose } from "../nn/helpers.js";
import { caseFolder } from "./family-cases.js";

const ids = (rows) => tf.tensor(rows, undefined, "int32");

const inputIds = ids([
  [2, 5, 6, 7, 8],
  [2, 9, 3, 4, 4],
]);

/** The hidden states, and how many tokens each linear layer read. */
function run(model, attentionMask, options) {
  const rows = new Set();
  const stop = observeKernels(({ name, inputs: [x] }) => name === "Linear" && rows.add(x.size / x.shape.at(-1)));
  const hidden = model.forward({ inputIds, attentionMask }, options);
  stop();
  return { hidden, rows: [...rows] };
}

test.each(["bert", "distilbert", "roberta"])(
  "%s does no work on padding, and gives the same elsewhere",
  async (name) => {
    const model = await AutoModel.fromPretrained(caseFolder(name));
    const mask = ids([
      [1, 1, 0, 1, 1],
      [1, 1, 0, 0, 0],
    ]);
    const [padded, packed] = [run(model, mask), run(model, mask, { skipPadding: true })];
    expect([padded.rows, packed.rows, run(model.train(), mask).rows]).toEqual([[10], [6], [6]]);
    expectClose(packed.hidden, padded.hidden.mul(mask.expandDims(2)), 1e-5);
  },
);

test("padding that comes first is computed, because a head reads it", async () => {
  const model = await AutoModel.fromPretrained(caseFolder("bert"));
  const mask = ids([
    [1, 1, 1, 1, 1],
    [0, 0, 1, 1, 1],
  ]);
  expect(run(model, mask, { skipPadding: true }).hidden.arraySync()).toEqual(run(model, mask).hidden.arraySync());
});
