// Every head of every registered family goes through every feature. A new family gets this test by being registered.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { autocast, convert, finalizeCalibration, Float8WeightOnlyConfig, loadSafetensors } from "trencadis";
import { mergeLora, nn, optim, prepare, quantize, QuantizedLinear } from "trencadis";
import { afterAll, beforeEach, describe, expect, test } from "vitest";
import { captured, freshConfig } from "../calibration/helpers.js";
import { runOnRanks } from "../distributed/ranks.js";
import { scratchFolder } from "../io/scratch.js";
import { allSubjects, LORA, ON_RANKS } from "./compose-subjects.js";

const folder = mkdtempSync(join(tmpdir(), "trencadis-compose-"));
let ranks;
const onRanks = () =>
  (ranks ??= runOnRanks(new URL("compose-job.js", import.meta.url), { ranks: 2, input: { folder } }));
afterAll(() => rmSync(folder, { recursive: true }));
beforeEach(() => void captured("error"));

const flat = (tensors) =>
  Object.keys(tensors)
    .sort()
    .flatMap((name) => [...tensors[name].dataSync()]);
const weightsOf = (model) => flat(Object.fromEntries(model.namedParameters()));
const norm = (values) => Math.sqrt(values.reduce((sum, value) => sum + value * value, 0));
const minus = (a, b) => (expect(a.length).toBe(b.length), a.map((value, i) => value - b[i]));
/** The distance from `expected`, as a share of its distance from `start`. */
const error = (actual, expected, start) =>
  norm(minus(actual, expected)) / norm(start ? minus(expected, start) : expected);

/** Rounding has an effect, and a small one. */
function expectRounded(share, most) {
  expect(share).toBeGreaterThan(1e-4);
  expect(share).toBeLessThan(most);
}

function saved(model) {
  const path = join(scratchFolder(), "saved");
  model.savePretrained(path);
  return path;
}

describe.each(allSubjects())("$name", ({ name, splits, build, buildWithoutDropout, load, logits, fit }) => {
  const trained = async (options, model = build()) => (await fit(model, options), weightsOf(model));
  const [start, plain] = [weightsOf(build()), logits(build())];
  let inFloat32;
  const expected = async () => (inFloat32 ??= await trained({}));

  test.each([
    ["bf16-mixed", 0.1],
    ["fp8", 0.3],
    ["int8-mixed", 0.1],
  ])("%s trains as float32 does", async (precision, most) => {
    const model = build();
    const { trainer } = await fit(model, { precision });
    // With batch normalization, PyTorch's own bf16 steps are 32% to 46% from its float32 ones on the tiny ResNet.
    const hasBatchNorm = model.namedModules().some(([, module]) => module instanceof nn.BatchNorm2d);
    expectRounded(error(weightsOf(model), await expected(), start), hasBatchNorm ? 0.5 : most);
    if (precision === "bf16-mixed") return;
    const skipped = trainer.precisionPlugin.conversion.skipped.filter(({ reason }) => !/only linear/.test(reason));
    expect(skipped.map((layer) => layer.name)).toEqual(model.outputHeads());
  });

  test("activation checkpointing changes no weight and no running statistic", async () => {
    const model = build();
    const blocks = model.namedModules().flatMap(([path]) => (/\.\d+$/.test(path) ? [path] : []));
    await fit(model, { activationCheckpointing: blocks });
    expect(error(weightsOf(model), await expected(), start)).toBeLessThan(1e-4);
    const reference = build();
    await fit(reference, {});
    expect(error(logits(model), logits(reference))).toBeLessThan(1e-5);
  });

  test("prepare changes nothing, and convert rounds every layer that it measured", async () => {
    const model = prepare(build(), freshConfig().config);
    expect(logits(model)).toEqual(plain);
    const { modules } = await finalizeCalibration(model);
    const weights = build()
      .namedParameters()
      .filter(([path, { rank }]) => rank > 1 && path.endsWith(".weight"));
    const tables = new Set(
      model.namedModules().flatMap(([path, module]) => (module.numEmbeddings ? [`${path}.weight`] : [])),
    );
    const products = weights.flatMap(([path]) => (tables.has(path) ? [] : [path.slice(0, -".weight".length)]));
    expect(modules).toEqual(expect.arrayContaining(products));
    expectRounded(
      error(
        autocast({}, () => logits(convert(model))),
        plain,
      ),
      0.2,
    );
  });

  test("quantize rounds the weights, and the saved folder gives the same logits", () => {
    const model = quantize(build(), new Float8WeightOnlyConfig());
    expectRounded(error(logits(model), plain), 0.1);
    const loaded = load(saved(model));
    expect(loaded.namedModules().some(([, module]) => module instanceof QuantizedLinear)).toBe(true);
    expect(logits(loaded)).toEqual(logits(model));
  });

  test("LoRA trains its adapters and a classifier's head, and merges when it is saved", async () => {
    const model = build({ lora: LORA });
    expect(logits(model)).toEqual(plain);
    const valuesByName = () => model.namedParameters().map(([path, each]) => [path, `${each.dataSync()}`]);
    const before = new Map(valuesByName());
    await fit(model, { precision: "fp8", optimizer: (parameters) => new optim.Adam(parameters, { eps: 1e-20 }) });
    const changed = valuesByName().flatMap(([path, values]) => (values === before.get(path) ? [] : [path]));
    const isHead = (path) => model.outputHeads().some((head) => head !== "lm_head" && path.startsWith(`${head}.`));
    expect(changed).toEqual([...before.keys()].filter((path) => /lora_[AB]$/.test(path) || isHead(path)));
    expect(changed.some((path) => path.endsWith("lora_A"))).toBe(true);
    const adapted = logits(model);
    expect(error(logits(load(saved(model))), adapted, plain)).toBeLessThan(1e-3);
    expect(error(logits(mergeLora(model)), adapted, plain)).toBeLessThan(1e-3);
  });

  test("a run in FP8 resumes exactly, and is saved as it ended", async () => {
    const options = { precision: "fp8", maxSteps: 3, optimizer: (parameters) => new optim.AdamW(parameters) };
    const whole = build();
    await fit(whole, options);
    const ckptPath = join(scratchFolder(), "step.safetensors");
    await (await fit(build(), { ...options, maxSteps: 1 })).trainer.saveCheckpoint(ckptPath);
    const resumed = build();
    await fit(resumed, { ...options, ckptPath });
    expect(flat(resumed.stateDict())).toEqual(flat(whole.stateDict()));
    expect(logits(load(saved(resumed)))).toEqual(logits(whole));
  });

  const strategies = Object.entries(ON_RANKS).filter(([, { strategy }]) => splits || strategy !== "tensor_parallel");
  test.each(strategies)("%s on two ranks trains as one process does", async (label, { strategy, model: options }) => {
    const [first, second] = await onRanks();
    expect(first[name][label]).toEqual(second[name][label]);
    const model = buildWithoutDropout(options);
    const parameters = (path) => {
      const { tensors } = loadSafetensors(join(path, "model.safetensors"));
      // Running statistics follow one rank's batches.
      return flat(Object.fromEntries(Object.entries(tensors).filter(([key]) => !key.includes(".running_"))));
    };
    const before = parameters(saved(model));
    await fit(model, { accumulateGradBatches: strategy === "tensor_parallel" ? 1 : 2 });
    expect(error(parameters(join(folder, name, label)), parameters(saved(model)), before)).toBeLessThan(1e-3);
  });

  test.runIf(splits)("a quantized model with adapters may be split before or after either", async () => {
    const [whole, ...orders] = (await onRanks())[0][name].orders;
    expect(error(whole, plain)).toBeGreaterThan(1e-3);
    for (const split of orders) expect(error(split, whole)).toBeLessThan(1e-5);
  });
});
