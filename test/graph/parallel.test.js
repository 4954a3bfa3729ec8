import { expect, test } from "vitest";
import { runOnRanks } from "../distributed/ranks.js";

test("compiled training split over two ranks follows eager training of the whole model", async () => {
  const results = await runOnRanks(new URL("parallel-job.js", import.meta.url), { ranks: 2 });
  for (const { whole, tensor, paged } of results) {
    expect(new Set(whole.losses).size).toBe(4);
    for (const { losses, fusions } of [tensor, paged]) {
      expect(losses).toEqual(whole.losses.map((loss) => expect.closeTo(loss, 4)));
      expect(fusions).toMatchObject({ attention: 1, gelu: 1, layer_norm: 3 });
    }
  }
});
