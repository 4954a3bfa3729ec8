import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { expect, test } from "vitest";
import { ROOT, scratch } from "../cli/folders.js";
import { cli, results, TEXT_JOB } from "../cli/in-process.js";

const sizes = ({ op, batch, m, k, n, count }) => `${count} ${op} ${batch} (${m}, ${k}, ${n})`;

test("shapes lists a language model's products, in any precision", async () => {
  const flags = ["--model.init_args.config.intermediate_size", "24", "--trainer.precision", "fp8"];
  const { shapes, flops } = await results(scratch(TEXT_JOB), "shapes", "recipe.yaml", ...flags);
  expect(shapes.map(sizes)).toEqual([
    "4 linear 1 (16, 8, 8)",
    "1 attention scores 4 (8, 4, 8)",
    "1 attention values 4 (8, 8, 4)",
    "2 linear 1 (16, 8, 24)",
    "1 linear 1 (16, 24, 8)",
    "1 linear 1 (16, 8, 256)",
  ]);
  expect(shapes[4].modules).toEqual([expect.stringMatching(/layers\.0\.mlp\.down_proj$/)]);
  expect(flops).toBe(2 * (4 * 1024 + 2 * 1024 + 3 * 3072 + 32768));
});

test("shapes sees through hand-written code and convolutions", async () => {
  const small = ["--data.init_args.batch_size", "2"];
  const { stdout } = await cli(ROOT, "shapes", "recipes/mnist-vit.yaml", ...small);
  expect(stdout).toMatch(/matmul +\(32, 64, 256\) +1 +4 +[\d.]+% +features\.layers\.\*\.up\n/);
  expect(stdout).toMatch(/matmul +\(16, 16, 16\) +8 +8 /);
  const { shapes } = await results(ROOT, "shapes", "recipes/mnist-cnn.yaml", ...small);
  expect(shapes.slice(0, 2).map(sizes)).toEqual(["1 conv2d 1 (1352, 9, 32)", "1 conv2d 1 (242, 288, 64)"]);
});

test("bench times each shape in each precision", async () => {
  const folder = scratch(TEXT_JOB);
  const { shapes } = await results(folder, "bench", "recipe.yaml", "--seconds", "0");
  expect(shapes).toHaveLength(4);
  for (const { ms } of shapes) {
    expect(Object.keys(ms).filter((name) => ms[name] > 0)).toEqual(["32-true", "bf16-mixed", "16-mixed", "fp8"]);
  }
  const refused = await cli(folder, "bench", "recipe.yaml", "--seconds", "soon");
  expect([refused.code, refused.stderr]).toEqual([2, expect.stringContaining("from 0 to 60")]);
});

test("both profilers work from a recipe, with compile on", async () => {
  const folder = scratch({ ...TEXT_JOB, "trace.yaml": "trainer: { profiler: { class_path: HPUProfiler } }" });
  const { stderr } = await cli(
    folder,
    "fit",
    "recipe.yaml",
    "--trainer.profiler",
    "simple",
    "--trainer.compile",
    "true",
  );
  expect(stderr).toMatch(/\ntrainingStep +2 /);
  expect(stderr).toMatch(/\nAttentionGrad +2 /);
  const { log_dir } = await results(folder, "fit", "recipe.yaml", "trace.yaml", "--trainer.compile.fullgraph", "true");
  const { traceEvents } = JSON.parse(readFileSync(resolve(folder, log_dir, "fit-trace.json")));
  expect(traceEvents.filter(({ name }) => name === "AttentionGrad")).toHaveLength(2);
});
