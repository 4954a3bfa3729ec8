import { fileURLToPath } from "node:url";
import fc from "fast-check";
import { planShards, UsageError } from "trencadis";
import { afterEach, describe, expect, test, vi } from "vitest";
import { main } from "../../src/cli/main.js";

const sum = (values) => values.reduce((total, value) => total + value, 0);
afterEach(() => (vi.unstubAllEnvs(), vi.restoreAllMocks()));

describe("DeepSpeed's placement gives the sizes of its get_shard_size", () => {
  test.each([
    [{ size: 4096, heads: 32 }, 3, 64, [1408, 1408, 1280]],
    [{ size: 128, heads: 1 }, 2, 64, [128, 0]],
    [{ size: 11008 }, 3, 64, [3712, 3648, 3648]],
    [{ size: 11008 }, 3, 1, [3670, 3669, 3669]],
    [{ size: 50257 }, 2, 64, [25152, 25105]],
    [{ size: 100 }, 4, 64, [64, 0, 0, 36]],
    [{ size: 63 }, 4, 64, [16, 16, 16, 15]],
    [{ size: 130, heads: 4 }, 2, 64, [64, 66]],
  ])("%j on %i ranks at grain %i", (layer, ranks, grain, sizes) => {
    expect(planShards([layer, layer], ranks, { grain, policy: "deepspeed" })).toEqual([sizes, sizes]);
  });
});

describe("balanced placement", () => {
  test.each([
    [{ size: 11008 }, 3, 64, [3712, 3648, 3648]],
    [{ size: 11008 }, 3, 1, [3670, 3669, 3669]],
    [{ size: 50257 }, 2, 64, [25152, 25105]],
    [{ size: 100 }, 4, 64, [25, 25, 25, 25]],
    [{ size: 48, heads: 3 }, 2, 64, [32, 16]],
  ])("%j on %i ranks at grain %i", (layer, ranks, grain, sizes) => {
    expect(planShards([layer], ranks, { grain })).toEqual([sizes]);
  });

  test("spare blocks go round the ranks, by bytes and not by count", () => {
    const [heavy, light] = [3, 1].map((bytesPerUnit) => ({ size: 3, bytesPerUnit }));
    const plan = planShards([light, light, heavy, light], 2, { grain: 1 });
    expect(plan.map(([first]) => first)).toEqual([1, 1, 2, 1]);
  });

  test("any plan is complete, keeps heads and grains whole, and is even to within one block", () => {
    const layer = fc.record({
      blocks: fc.integer({ min: 8, max: 3000 }),
      width: fc.constantFrom(undefined, 2, 64),
      bytesPerUnit: fc.integer({ min: 1, max: 500 }),
    });
    const inputs = [fc.array(layer, { minLength: 1 }), fc.integer({ min: 1, max: 8 }), fc.constantFrom(1, 7, 64)];
    const check = (drawn, ranks, grain) => {
      const layers = drawn.map(({ blocks, width, bytesPerUnit }) => ({
        size: blocks * (width ?? 1),
        heads: width && blocks,
        bytesPerUnit,
      }));
      const plan = planShards(layers, ranks, { grain });
      plan.forEach((sizes, index) => {
        const { size, heads } = layers[index];
        expect(sum(sizes)).toBe(size);
        expect(Math.min(...sizes)).toBeGreaterThan(0);
        if (heads) expect(sizes.filter((each) => each % (size / heads))).toEqual([]);
        else if (size >= grain * ranks) expect(sizes.filter((each) => each % grain).length).toBeLessThanOrEqual(1);
      });
      const bytes = plan[0].map((_, rank) => sum(plan.map((sizes, index) => sizes[rank] * layers[index].bytesPerUnit)));
      const heaviest = Math.max(...drawn.map(({ width, bytesPerUnit }) => (width ?? grain) * bytesPerUnit));
      expect(Math.max(...bytes) - Math.min(...bytes)).toBeLessThanOrEqual(heaviest);
    };
    fc.assert(fc.property(...inputs, check), { seed: 7 });
  });

  test("an option's grain wins over the environment's", () => {
    vi.stubEnv("TRENCADIS_TP_GRAIN", " 1000 ");
    expect(planShards([{ size: 3000 }], 2)).toEqual([[2000, 1000]]);
    expect(planShards([{ size: 3000 }], 2, { grain: 1 })).toEqual([[1500, 1500]]);
    vi.stubEnv("TRENCADIS_TP_GRAIN", "wide");
    expect(() => planShards([{ size: 3000 }], 2)).toThrow('TRENCADIS_TP_GRAIN is "wide"');
  });

  test.each([
    [[{ size: 128, heads: 1 }], 2, {}, "only 1 key/value head, too few to share among 2 ranks"],
    [[{ size: 3, name: "up" }], 4, {}, '"up" is only 3 wide'],
    [[{ size: 10, heads: 4 }], 2, {}, "4 heads do not divide"],
    [[{ size: 1.5 }], 2, {}, "layers.0.size is 1.5"],
    [[{ size: 8 }], 0, {}, "ranks is 0"],
    [[{ size: 8 }], 1e9, {}, "ranks is 1000000000"],
    [[{ size: 8 }], 2, { grain: 0 }, "grain is 0"],
    [[{ size: 8 }], 2, { gran: 4 }, 'Did you mean "grain"'],
  ])("refuses %j on %d ranks with %j", (layers, ranks, options, message) => {
    expect(() => planShards(layers, ranks, options)).toThrow(UsageError);
    expect(() => planShards(layers, ranks, options)).toThrow(message);
  });
});

describe("trencadis plan", () => {
  async function plan(model, ...flags) {
    const printed = [];
    for (const stream of [process.stdout, process.stderr]) {
      vi.spyOn(stream, "write").mockImplementation((text) => printed.push(text));
    }
    const config = fileURLToPath(new URL(`../fixtures/plan/llama-2-${model}.json`, import.meta.url));
    const code = await main(["plan", config, ...flags]);
    vi.restoreAllMocks();
    return { code, text: printed.join("") };
  }

  // The counts are those of the published checkpoints.
  const cases = Object.entries({ "7b": 6_738_415_616, "70b": 68_976_648_192 }).flatMap((model) =>
    [3, 5, 6, 7].map((ranks) => [...model, ranks]),
  );
  test.each(cases)(
    "Llama 2 %s (%i parameters) on %i ranks is balanced to two in a thousand",
    async (model, parameters, ranks) => {
      const { balanced, deepspeed } = JSON.parse(
        (await plan(model, `--devices=${ranks}`, "--grain=64", "--json")).text,
      );
      const excess = ({ sharded_bytes: bytes }) => (Math.max(...bytes) * ranks) / sum(bytes) - 1;
      for (const each of [balanced, deepspeed]) {
        expect(sum(each.sharded_bytes) + each.replicated_bytes).toBe(2 * parameters);
        expect(each.fullest_excess).toBeCloseTo(excess(each), 12);
      }
      expect(excess(balanced)).toBeLessThanOrEqual(0.002);
      expect(excess(deepspeed)).toBeGreaterThan(0.015);
      expect(balanced.slowest_shard.excess).toBeGreaterThan(0.03);
    },
  );

  test("prints each rank under both policies, and the slowest shard", async () => {
    const { text } = await plan("7b", "--devices", "3", "--grain", "64");
    expect(text).toMatch(/Balanced +DeepSpeed\n( {2}rank \d( +[\d.]+ MiB){2}\n){3}/);
    expect(text).toContain("self_attn.o_proj, 1280 to 1408 wide (+3.13%)");
  });

  test.each([
    ["70b", ["--devices", "9"], "only 8 key/value heads"],
    ["7b", ["--devices", "two"], 'devices is "two"'],
    ["7b", ["--devices", "2", "--dtype", "int4"], 'dtype is "int4"'],
    ["1b", ["--devices", "2"], "no such file"],
  ])("refuses %s with %j", async (model, flags, message) => {
    expect(await plan(model, ...flags)).toEqual({ code: 2, text: expect.stringContaining(message) });
  });
});
