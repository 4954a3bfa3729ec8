import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { CausalLM } from "trencadis";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { mpiObstacle, runOnRanks } from "../distributed/ranks.js";
import { CONFIG } from "./config.js";

const folder = mkdtempSync(join(tmpdir(), "trencadis-shards-"));
beforeAll(() => {
  const config = { ...CONFIG, tie_word_embeddings: true, attention_bias: true, pad_token_id: 20 };
  new CausalLM({ config }).savePretrained(folder);
});
afterAll(() => rmSync(folder, { recursive: true }));

for (const communicator of ["shared", "mpi"]) {
  describe.skipIf(communicator === "mpi" && mpiObstacle)(`split layers on the ${communicator} communicator`, () => {
    let results;
    beforeAll(async () => {
      const job = new URL("layers-job.js", import.meta.url);
      results = await runOnRanks(job, { ranks: 4, communicator, input: { folder } });
    }, 120_000);

    test.each([2, 3, 4])("each of %i ranks gets the unsplit model's weights, loss and gradients", (ranks) => {
      for (const result of results.slice(0, ranks)) {
        expect(Object.keys(result[ranks])).toHaveLength(13);
        for (const [name, { weights, gradients }] of Object.entries(result[ranks])) {
          expect(weights, name).toBe(0);
          expect(gradients, name).toBeLessThan(1e-4);
        }
      }
    });

    test.each(["bf16", "fp8"])("%s gradients are as near to float32 as on one process", (precision) => {
      const { whole, split } = results[0][precision];
      expect(split.noise).toBeGreaterThan(whole.noise / 2);
      expect(split.noise).toBeLessThan(whole.noise * 1.5);
      expect(split.storage).toBe("bfloat16");
      expect(split.converted?.length).toBe(precision === "fp8" ? 14 : undefined);
      expect(split.converted).toEqual(whole.converted);
    });

    test("an attention or MLP costs one all-reduce each way, and the loss two numbers a token", () => {
      const { forward, backward, leaked } = results[0].traffic;
      const tokens = 10;
      const reductions = Array(2 * CONFIG.num_hidden_layers + 1).fill({
        name: "allReduce",
        size: tokens * CONFIG.hidden_size,
      });
      expect(forward).toEqual([...reductions, { name: "allGather", size: 2 * tokens }]);
      expect(backward).toEqual(reductions);
      expect(leaked).toBe(0);
    });

    test("each of two ranks holds at most 0.6 of the weight and optimizer bytes", () => {
      for (const { heldShare } of results.slice(0, 2)) {
        expect(heldShare).toBeGreaterThan(0.4);
        expect(heldShare).toBeLessThanOrEqual(0.6);
      }
    });
  });
}
