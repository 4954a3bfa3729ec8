// Trades calibration files with the real Intel Neural Compressor, and compares the output of every quantized layer:
// node bench/inc-files.js [smollm2 | bert | resnet | a language model's folder ...] [--tokens 256] [--method maxabs_pow2]
import * as tf from "@tensorflow/tfjs";
import { deepStrictEqual, ok } from "node:assert";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { autocast, convert, finalizeCalibration, fused, loadModel, loadSafetensors, prepare } from "trencadis";
import { resolveModel, saveSafetensors, seedEverything, TextClassifier, toStorage } from "trencadis";
import { datasetOfSamples } from "../dist/src/data/raw-inputs.js";
import { writePhotos } from "./cifar.js";
import { PEERS_HOME, PYTHON } from "./contenders.js";
import { mobyDickTokens } from "./moby-dick.js";

const { values, positionals } = parseArgs({
  options: { tokens: { type: "string", default: "256" }, method: { type: "string", default: "maxabs_pow2" } },
  allowPositionals: true,
});
const root = mkdtempSync(join(tmpdir(), "trencadis-inc-"));
process.once("exit", () => rmSync(root, { recursive: true }));
const tokensOf = ({ tokenizer }) => mobyDickTokens(tokenizer, Number(values.tokens) + 1);
const rowOf = (ids) => tf.tensor2d([ids], undefined, "int32");

/** The distance from the logits in bf16, which come first. */
function distanceFromFirst() {
  let first;
  return (logits) => {
    first ??= logits;
    return `${(100 * tf.norm(tf.sub(logits, first)).div(tf.norm(first)).dataSync()[0]).toFixed(1)}% from ours in bf16`;
  };
}

/** Each gives a folder, its class in transformers, one batch under both sets of names, and how to judge the logits. */
const SUBJECTS = {
  smollm2: () => languageModel(join(PEERS_HOME, "smollm2")),
  // With a head, so that the pooler runs here too.
  async bert() {
    seedEverything(1);
    const model = new TextClassifier({ pretrained: "google-bert/bert-base-uncased", classes: [..."abcdefgh"] });
    const source = join(root, "bert");
    model.savePretrained(source);
    const ids = tf.reshape(rowOf(tokensOf(model).slice(0, 256)), [8, -1]);
    model.dispose();
    const batch = { ours: ids, theirs: { input_ids: ids } };
    return {
      source,
      className: "AutoModelForSequenceClassification",
      attention: "sdpa",
      ...batch,
      judge: distanceFromFirst(),
    };
  },
  async resnet() {
    const { folder: source } = await resolveModel("microsoft/resnet-50");
    const model = await loadModel(source);
    const dataset = datasetOfSamples(await writePhotos(join(root, "photos"), "test", 4), model.inputs, {});
    const { xs } = (await dataset.loadBatch([0, 1, 2, 3]))();
    model.dispose();
    const batch = { ours: xs, theirs: { pixel_values: xs } };
    return {
      source,
      className: "AutoModelForImageClassification",
      attention: "none",
      ...batch,
      judge: distanceFromFirst(),
    };
  },
};

async function languageModel(source) {
  const model = await loadModel(source, { dtype: "bfloat16" });
  const ids = tokensOf(model);
  model.dispose();
  const [xs, ys] = [ids.slice(0, -1), ids.slice(1)].map(rowOf);
  const judge = (logits) => `perplexity ${Math.exp(fused.crossEntropy(logits, ys).dataSync()[0]).toFixed(3)}`;
  const batch = { ours: xs, theirs: { input_ids: xs } };
  return { source, className: "AutoModelForCausalLM", attention: "sdpa", ...batch, judge, blocked: ["lm_head"] };
}

/** INC's CPU mode divides by the scale. Multiplying by its reciprocal can miss a tie between two E4M3 values. */
function missesTie(value, scale) {
  const quotient = value / scale;
  const hasFiveBits = Number.isInteger(quotient * 2 ** (4 - Math.floor(Math.log2(Math.abs(quotient)))));
  return hasFiveBits && Math.fround(value * Math.fround(1 / scale)) !== quotient;
}

/** INC rounds a linear layer's product to bf16 before it adds the bias. We round once, after the sum. */
function outputAsInInc(layer, x) {
  const { bias } = layer;
  layer.bias = undefined;
  const product = autocast({}, () => layer.forward(x));
  layer.bias = bias;
  return bias ? toStorage(tf.add(product, bias), "bfloat16") : product;
}

/** Gives each layer the input that it had in INC, so that no difference is passed on to the next. */
function compareLayers(model, results, scales) {
  const layers = new Map(model.namedModules());
  let [count, unequal, tied] = [0, 0, 0];
  for (const [
    name,
    {
      inputs: [scale],
    },
  ] of Object.entries(scales)) {
    const x = results[`${name}.input`];
    const tensors = () => [x, results[`${name}.output`], outputAsInInc(layers.get(name), x)];
    const [inputs, expected, actual] = tf.tidy(() =>
      tensors().map((each) => tf.reshape(each, [x.shape[0], -1]).arraySync()),
    );
    inputs.forEach((row, at) => {
      if (row.some((value) => missesTie(value, scale))) return void tied++;
      count += expected[at].length;
      unequal += expected[at].filter((value, i) => value !== actual[at][i]).length;
    });
  }
  const summary = `${unequal} of ${count} layer outputs differ from INC's. ${tied} rows with a tie are left out.`;
  // Sums in another order may round to the next bf16 value, but rarely.
  ok(unequal < count / 1000, summary);
  console.log(summary);
}

async function trade({ source, className, attention, ours: batch, theirs: theirBatch, judge, blocked = [] }) {
  const folder = mkdtempSync(join(root, "files-"));
  const [configFile, inputsFile, resultsFile] = ["config.json", "inputs", "results"].map((name) => join(folder, name));
  saveSafetensors(inputsFile, theirBatch);
  // transformers has no modules for the KV cache and attention, and INC's CPU mode needs use_qdq.
  const configOf = (prefix, mode) => ({
    mode,
    scale_method: values.method,
    use_qdq: true,
    allowlist: { types: attention === "none" ? ["Linear", "Conv2d"] : ["Linear"], names: [] },
    blocklist: { types: [], names: blocked },
    dump_stats_path: join(folder, prefix),
  });
  const show = (label, logits) => console.log(`${label.padEnd(52)}${judge(logits)}`);
  const scalesOf = (prefix) =>
    JSON.parse(readFileSync(join(folder, `${prefix}_hooks_maxabs_${values.method.toUpperCase()}.json`))).Nodes;

  async function ours(label, config, inspect) {
    const model = await loadModel(source, { dtype: "bfloat16" });
    if (config.mode === "MEASURE") prepare(model, config);
    else convert(model, config, { device: "gaudi3" });
    show(
      label,
      autocast({}, () => model.forward(batch)),
    );
    await finalizeCalibration(model);
    inspect?.(model);
    model.dispose();
  }

  function inc(label, config, kind = attention) {
    writeFileSync(configFile, JSON.stringify(config));
    const script = fileURLToPath(new URL("peers/inc_peer.py", import.meta.url));
    const options = { cwd: folder, env: { ...process.env, HABANA_LOGS: folder }, encoding: "utf8", stdio: "pipe" };
    execFileSync(PYTHON, [script, source, className, configFile, inputsFile, kind, resultsFile], options);
    const { tensors } = loadSafetensors(resultsFile);
    show(label, tensors.logits);
    return tensors;
  }

  const quantizing = configOf("ours", "QUANTIZE");
  await ours("Ours, in bf16", configOf("ours", "MEASURE"));
  // INC's distance from itself shows how far FP8 casts carry a difference in the last bit of bf16.
  if (attention !== "none") inc("INC, from our measurements, with eager attention", quantizing, "eager");
  const results = inc("INC, from our measurements", quantizing);
  const theirs = scalesOf("ours");
  await ours("Ours, from INC's scale file", quantizing, (model) => compareLayers(model, results, theirs));
  await ours("Ours, from our measurements", { ...quantizing, recalc_scales: true });
  deepStrictEqual(scalesOf("ours"), theirs);
  console.log(`The scales of all ${Object.keys(theirs).length} modules are equal.`);
  inc("INC, in bf16", configOf("inc", "MEASURE"));
  await ours("Ours, from INC's measurements", configOf("inc", "QUANTIZE"));
}

for (const name of positionals.length > 0 ? positionals : Object.keys(SUBJECTS)) {
  console.log(`\n${name}`);
  await trade(await (SUBJECTS[name] ?? (() => languageModel(name)))());
}
