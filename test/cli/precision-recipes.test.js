import { join } from "node:path";
import Ajv from "ajv";
import { CurrentScaling, DelayedScaling, MXFP8BlockScaling } from "trencadis";
import { expect, test } from "vitest";
import { stringify } from "yaml";
import { recipeJsonSchema } from "../../src/cli/json-schema.js";
import { buildJob } from "../../src/cli/recipe/build.js";
import { resolveRecipe } from "../../src/cli/recipe/recipe.js";
import { camelCase } from "../../src/cli/recipe/setting.js";
import { scratch } from "./folders.js";
import { cli, printedConfig, results, TEXT_JOB } from "./in-process.js";

const OWN_CODE = `import { z } from "zod";
export const five = (history: Float32Array): number => (history.length === 4 ? 5 : NaN);
export function hundredfold(amax: number): number { return 100 * amax; }
export const onlyUp = (name: string) => name.endsWith("up_proj");
export class Fixed {
  static options = z.strictObject({ fixedScale: z.number() });
  constructor(private options: { fixedScale: number }) {}
  createScaler() { return { plan: () => ({ storage: "float8_e4m3", scale: this.options.fixedScale }) }; }
}
export class Bare extends Fixed { static options = undefined; }
`;
const UP = "fp8/model.layers.0.mlp.up_proj";
const FILES = ["recipe.yaml", "settings/plugin.yaml"];
const MONITOR = { class_path: "PrecisionMonitor", init_args: { every_n_steps: 1 } };

/** The plugin's file is in a folder of its own, where its relative paths must start. */
function job(initArgs, files = {}) {
  const plugins = [{ class_path: "HPUPrecisionPlugin", init_args: { precision: "fp8", ...initArgs } }];
  const settings = { trainer: { plugins, callbacks: [MONITOR], limit_val_batches: 0 } };
  return scratch({ ...TEXT_JOB, "settings/plugin.yaml": stringify(settings), "settings/own.ts": OWN_CODE, ...files });
}
const withRecipe = (classPath, initArgs) => job({ recipe: { class_path: classPath, init_args: initArgs } });
const fit = (folder, ...flags) => results(folder, "fit", ...FILES, ...flags);
const layersIn = (metrics) => [
  ...new Set(Object.keys(metrics).flatMap((name) => /^fp8\/.*\.(\w+)\//.exec(name)?.[1] ?? [])),
];

const DELAYED = {
  margin: 2,
  interval: 2,
  fp8_format: "E4M3",
  amax_history_len: 4,
  amax_compute_algo: "./own.ts#five",
  scaling_factor_compute_algo: "./own.ts#hundredfold",
  power_of_two: true,
  stochastic_rounding: true,
  reduce_amax: false,
};

test.each([
  ["DelayedScaling", DelayedScaling, DELAYED],
  [
    "CurrentScaling",
    CurrentScaling,
    { granularity: "rowwise", fp8_format: "E5M2", power_of_two: false, stochastic_rounding: true },
  ],
  [
    "MXFP8BlockScaling",
    MXFP8BlockScaling,
    { fp8_format: "HYBRID", scale_rounding: "floor", stochastic_rounding: true },
  ],
])("every option of %s arrives from YAML, trains, and is repeated by config.yaml", async (name, type, initArgs) => {
  const folder = withRecipe(name, initArgs);
  const given = Object.entries(initArgs).map(([key, value]) => [
    camelCase(key),
    String(value).includes("#") ? expect.any(Function) : value,
  ]);
  expect(given.map(([key]) => key).sort()).toEqual(Object.keys(type.options.shape).sort());
  const { trainer } = buildJob(await resolveRecipe(FILES.map((file) => ({ path: join(folder, file) }))));
  expect(trainer.precisionPlugin.recipe).toBeInstanceOf(type);
  expect(trainer.precisionPlugin.recipe.options).toEqual(Object.fromEntries(given));

  const first = await fit(folder, "--trainer.max_steps=3");
  const again = await results(scratch(), "fit", join(first.log_dir, "config.yaml"));
  expect([again.train_loss, again[`${UP}/input_scale`]]).toEqual([first.train_loss, first[`${UP}/input_scale`]]);
  expect(first[`${UP}/input_scale`]).toBeGreaterThan(1);
});

test("the user's functions set the scale, flags replace them, and editors accept them", async () => {
  const folder = withRecipe("DelayedScaling", { ...DELAYED, interval: 1, power_of_two: false });
  expect((await fit(folder))[`${UP}/input_scale`]).toBe(500);
  const flags = ["--trainer.plugins.recipe.scaling_factor_compute_algo=null", "--trainer.plugins.recipe.margin=3"];
  expect((await fit(folder, ...flags))[`${UP}/input_scale`]).toBeCloseTo(448 / 5 / 8);
  for (const [value, written] of [
    ["most_recent", "most_recent"],
    ["settings/own.ts#hundredfold", join(folder, "settings/own.ts#hundredfold")],
  ]) {
    const config = await printedConfig(folder, ...FILES, "--trainer.plugins.recipe.amax_compute_algo", value);
    expect(config.trainer.plugins[0].init_args.recipe.init_args.amax_compute_algo).toBe(written);
    const ajv = new Ajv();
    expect(ajv.validate(recipeJsonSchema(), config), ajv.errorsText()).toBe(true);
  }
});

test.each(["Fixed", "Bare"])("the user's recipe class %s takes its arguments", async (name) => {
  expect((await fit(withRecipe(`./own.ts#${name}`, { fixed_scale: 24 })))[`${UP}/weight_scale`]).toBe(24);
});

test("exclude, include_head, filter and replace_layers choose the layers", async () => {
  const chosen = async (initArgs, ...flags) => layersIn(await fit(job(initArgs), ...flags));
  expect(await chosen({ exclude: ["*.self_attn", "*.gate_proj"] })).toEqual(["up_proj", "down_proj"]);
  expect(await chosen({}, "--trainer.plugins.exclude", "*.mlp")).toEqual(["q_proj", "k_proj", "v_proj", "o_proj"]);
  expect(await chosen({ filter: "./own.ts#onlyUp" })).toEqual(["up_proj"]);
  expect(await chosen({ replace_layers: false })).toEqual([]);
  expect(await fit(job({ include_head: true }))).toHaveProperty(["fp8/lm_head/output_snr"]);
});

test("op lists come as files or as names", async () => {
  const files = { "settings/lower.txt": "\uFEFFmatmul\r\n", "settings/fp32.txt": "linear\r\nsoftmax\r\n" };
  const lossWith = async (lists) => (await fit(job({ precision: "bf16-mixed", ...lists }, files))).train_loss;
  const fromFiles = await lossWith({ lower_list: "lower.txt", fp32_list: "fp32.txt" });
  expect(fromFiles).toBe(await lossWith({ lower_list: ["matmul"], fp32_list: ["linear", "softmax"] }));
  expect(fromFiles).not.toBe(await lossWith({}));
});

test("every loss scale option arrives", async () => {
  const lossScale = { init_scale: 8, growth_factor: 4, backoff_factor: 0.25, growth_interval: 2 };
  const folder = job({ precision: "16-mixed", loss_scale: lossScale });
  const recipe = await resolveRecipe(FILES.map((file) => ({ path: join(folder, file) })));
  const { trainer } = buildJob(recipe);
  expect(trainer.precisionPlugin.stateDict().lossScaler).toMatchObject({
    scale: 8,
    growth_factor: 4,
    backoff_factor: 0.25,
    growth_interval: 2,
  });
  const config = await printedConfig(folder, ...FILES, "--trainer.plugins.loss_scale.init_scale", "1e3");
  expect(config.trainer.plugins[0].init_args.loss_scale).toEqual({ ...lossScale, init_scale: 1000 });
});

test.each([
  [{ amax_compute_algo: "./own.ts#fiv" }, /amax_compute_algo: .*exports no function "fiv". Did you mean "five"/],
  [{ amax_compute_algo: "./own.ts#Fixed" }, /exports no function "Fixed"/],
  [
    { amax_compute_algo: "Max" },
    /expected max \| most_recent \| a function, as \.\/file\.ts#name\. Did you mean "max"/,
  ],
  [{ scaling_factor_compute_algo: "./own.ts" }, /expected a function, as \.\/file\.ts#name/],
  [{ scaling_factor_compute_algo: { class_path: "./own.ts#five" } }, /without class_path/],
])("%j is refused at its line", async (initArgs, message) => {
  const { code, stderr } = await cli(withRecipe("DelayedScaling", initArgs), "fit", ...FILES);
  expect(code).toBe(2);
  expect(stderr).toMatch(/plugin\.yaml:\d+: trainer\.plugins\.0/);
  expect(stderr).toMatch(message);
});

test("fit prints the monitor's figures only under --json", async () => {
  const { stdout } = await cli(job({}), "fit", ...FILES);
  expect(stdout).toContain("train_loss");
  expect(stdout).not.toContain("fp8/");
});
