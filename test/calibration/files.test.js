import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { strFromU8, unzipSync } from "fflate";
import { copyFileSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { convert, finalizeCalibration, loadSafetensors, prepare, unifyMeasurements } from "trencadis";
import { expect, test, vi } from "vitest";
import { writeScales } from "../../src/quantization/inc/stats-files.js";
import { captured, fixture, freshConfig, linear, measure, modelOf, oneLayer, output, readJson, X } from "./helpers.js";

const unzip = (path) => unzipSync(readFileSync(path));
const inputScale = (config, options) => convert(oneLayer(), config, options).fc.weight.attributes.activations.scale;

function asRank(rank, size) {
  vi.stubEnv("LOCAL_RANK", `${rank}`);
  vi.stubEnv("WORLD_SIZE", `${size}`);
}

test("each rank writes its files under INC's names", async () => {
  asRank(1, 8);
  const { config, folder, file } = freshConfig({ measure_exclude: "NONE" });
  await measure(oneLayer(), config);
  convert(oneLayer(), config);
  const endings = ["1_8.json", "1_8.npz", "1_8_mod_list.json", "MAXABS_HW_1_8.json", "MAXABS_HW_1_8.npz"];
  expect(readdirSync(folder).sort()).toEqual(endings.map((ending) => `m_hooks_maxabs_${ending}`));
  expect(readJson(file("_1_8"))).toEqual({
    GlobalRank: null,
    LocalRank: 1,
    Mode: "DynamicRange",
    Nodes: { fc: { inputs: [[[7.46875]]], outputs: [[[0.126953125]]], params: { weight: [[0.4765625]] } } },
    Trencadis: { version: 1, world_size: 8 },
  });
  expect(readJson(file("_1_8_mod_list"))).toEqual(["fc"]);
});

test("the .npz is the one that NumPy was seen to read", () => {
  const base = join(freshConfig().folder, "s");
  const node = { inputs: [0.25], outputs: [], weight: Float32Array.of(2, 4), inputChannels: 3 };
  writeScales(base, { localRank: null, nodes: new Map([["café", node]]) });
  expect(unzip(`${base}.npz`)).toEqual(unzip(fixture("calibration/written.npz")));
});

test("the per-channel, shape and save observers", async () => {
  const weight = [
    [1, -2],
    [4, 3],
    [0, 0.5],
  ];
  const run = (model) => [X, [[-2, 1]]].forEach((x) => output(model, x));
  const observe = async (keys) => readJson((await measure(oneLayer(weight), keys, run)).measurements);
  const { config, folder } = freshConfig();
  const channels = { ...config, observer: "maxabs_per_channel" };
  expect((await observe(channels)).Nodes.fc).toEqual({
    inputs: [[[2], [7.46875]]],
    params: { weight: [[2], [4], [0.5]] },
  });
  expect(convert(oneLayer(weight), channels).fc.weight.attributes.activations.scale).toBe(1);
  expect(await observe({ ...config, mode: "SHAPE" })).toMatchObject({
    Mode: "Shape",
    Nodes: { fc: { inputs: [[[1, 2]]] } },
  });
  await observe({ ...config, observer: "save" });
  const { tensors } = loadSafetensors(join(folder, "tensors", "fc_input0_iter1.safetensors"));
  expect(tensors.input0.arraySync()).toEqual([[-2, 1]]);
});

test("measurements are saved at the sample interval, and earlier files are backed up only then", async () => {
  const { config, file, folder } = freshConfig();
  await measure(oneLayer(), config);
  convert(oneLayer(), config);
  const model = prepare(oneLayer(), { ...config, calibration_sample_interval: 2 });
  expect(() => finalizeCalibration(model)).toThrow(/Nothing was measured/);
  expect(() => output(model, [[NaN, 0]])).toThrow(/input0 of "fc" holds NaN/);
  expect(existsSync(file("_MAXABS_HW"))).toBe(true);
  for (const x of [1, 2, 3]) output(model, [[x, 0]]);
  expect(readJson(file())).toMatchObject({ NumSamples: 2, Nodes: { fc: { inputs: [[[2]]] } } });
  const backup = readdirSync(folder).find((name) => name.startsWith("backup_m_"));
  expect(readdirSync(join(folder, backup))).toHaveLength(5);
});

test("an edited scale file wins until the settings, the device or recalc_scales say otherwise", async () => {
  const { config, file } = freshConfig({ scale_method: "maxabs_pow2" });
  await measure(oneLayer(), config);
  expect(inputScale(config)).toBe(2 ** -3);
  const path = file("_MAXABS_POW2");
  const edited = readJson(path);
  edited.Nodes.fc.inputs = [32];
  const afterEdit = (keys, options) => (
    writeFileSync(path, JSON.stringify(edited)),
    inputScale({ ...config, ...keys }, options)
  );
  expect(afterEdit()).toBe(32);
  expect(afterEdit({ recalc_scales: true })).toBe(2 ** -3);
  expect(afterEdit({ scale_params: { input_backoff: 1 } })).toBe(2 ** -5);
  expect(afterEdit({}, { device: "gaudi3" })).toBe(2 ** -3);
  rmSync(file());
  expect(() => inputScale(config)).toThrow(/maximum is 448, and here it is 240/);
});

test("missing measurements, and those of another model or number of ranks, fail before anything changes", async () => {
  const { config, file } = freshConfig();
  const model = oneLayer([[3, 0]]);
  expect(() => convert(model, config)).toThrow(`no measurements at ${file()}. Measure first`);
  asRank(0, 2);
  await measure(oneLayer(), config);
  vi.unstubAllEnvs();
  expect(() => convert(model, config)).toThrow(/made on 2 ranks, but this run has 1.*unify/);
  copyFileSync(file("_0_2"), file());
  expect(() => convert(model, config)).toThrow(/made on 2 ranks, but this run has 1/);
  await measure(oneLayer(), config);
  expect(() => convert(model, config)).toThrow(
    `${file()} was measured on another model: the largest weight of "fc" is 0.47656 there and 3 here`,
  );
  expect(() => convert(modelOf({ other: linear([[1]]) }), config)).toThrow(
    /another model: it has fc, and none of other/,
  );
  writeFileSync(file(), readFileSync(file(), "utf8").slice(0, 90));
  expect(() => convert(model, config)).toThrow(/m_hooks_maxabs.json is not valid JSON/);
  expect(model.fc.weight).toBeInstanceOf(tf.Variable);
});

test("a module without measurements is named: at once, when it first runs, or in a warning", async () => {
  const { config } = freshConfig();
  const withSpare = () => Object.assign(oneLayer(), { spare: linear([[0.3]]) });
  const runSpare = (model) => model.spare.forward(tf.ones([1, 1])).dataSync()[0];
  await measure(oneLayer(), config);
  expect(() => convert(withSpare(), config)).toThrow(/no measurements of spare/);
  const warnings = captured("warn");
  expect(runSpare(convert(withSpare(), { ...config, ignore_modules_wo_measures: "true" }))).toBe(Math.fround(0.3));
  expect(warnings.join()).toMatch(/spare, which stay in high precision/);
  await measure(withSpare(), config);
  const model = convert(withSpare(), config);
  expect(() => runSpare(model)).toThrow(/spare, since it did not run/);
});

test("files with the old keys input and output are read", () => {
  const { config, file } = freshConfig();
  writeFileSync(file(), JSON.stringify({ Mode: "DynamicRange", Nodes: { fc: { input: [[[61]]], output: [[1]] } } }));
  expect(inputScale(config)).toBe(16);
});

test("the workbook has a row for each tensor, and names stay text", async () => {
  const { config, folder } = freshConfig();
  config.dump_stats_xlsx_path = join(folder, "m", "stats.xlsx");
  const model = modelOf({ "=1+1": linear([[0.5]]) });
  await measure(model, config, () => model["=1+1"].forward(tf.tensor([[61]])));
  const { workbook } = await finalizeCalibration(convert(model));
  const parts = unzip(workbook);
  const sheet = strFromU8(parts["xl/worksheets/sheet1.xml"]);
  expect(strFromU8(parts["xl/sharedStrings.xml"])).toContain("=1+1");
  expect(sheet).toMatch(/<v>61<\/v>.*<v>16<\/v>.*<v>0.5<\/v>.*<v>0.0625<\/v>/s);
  expect(sheet).not.toContain("<f>");
});

function writeRanks(amaxes) {
  const { folder, file } = freshConfig();
  amaxes.forEach((amax, rank) => {
    const Nodes = { fc: { inputs: [[[amax]]], params: { weight: [[rank], [1]] } } };
    writeFileSync(file(`_${rank}_${amaxes.length}`), JSON.stringify({ Mode: "DynamicRange", LocalRank: rank, Nodes }));
  });
  return (...groups) => unifyMeasurements({ groups, input: folder, output: join(folder, "out") });
}

test("unify takes each group's maximum, under the names of the smaller run", () => {
  const unify = writeRanks([2, 5, 3, 1]);
  const halves = unify("01", "23");
  expect(halves.map((path) => path.slice(-15))).toEqual(["maxabs_0_2.json", "maxabs_1_2.json"]);
  expect(halves.map(readJson)).toMatchObject([
    { LocalRank: 0, Nodes: { fc: { inputs: [[[5]]], params: { weight: [[1], [1]] } } } },
    { LocalRank: 1, Nodes: { fc: { inputs: [[[3]]], params: { weight: [[3], [1]] } } } },
  ]);
  const [whole] = unify("0123");
  expect(whole).toMatch(/m_hooks_maxabs\.json$/);
  expect(readJson(whole)).toMatchObject({ LocalRank: -1, Nodes: { fc: { inputs: [[[5]]] } } });
  expect(() => unify("01", "13")).toThrow(/rank 1 twice/);
  expect(() => unify("01")).toThrow(/name 2 ranks.*measurements from 4/);
  expect(() => unify("0-x")).toThrow(/not a group of ranks/);
});

test("unify reaches past ten ranks with ranges and commas", () => {
  const amaxes = fc.array(fc.nat(999), { minLength: 11, maxLength: 16 });
  const property = fc.property(amaxes, fc.integer({ min: 1, max: 9 }), (values, cut) => {
    const files = writeRanks(values)(`0-${cut - 1}`, [...values.keys()].slice(cut).join());
    const expected = [values.slice(0, cut), values.slice(cut)].map((group) => Math.max(...group));
    expect(files.map((path) => readJson(path).Nodes.fc.inputs[0][0][0])).toEqual(expected);
  });
  fc.assert(property, { seed: 2, numRuns: 4 });
});
