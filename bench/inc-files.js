// Trades calibration files with the real Intel Neural Compressor, and compares the output of every quantized layer:
// node bench/inc-files.js [folder] [--tokens 256] [--method maxabs_pow2]
import * as tf from "@tensorflow/tfjs";
import { deepStrictEqual, ok } from "node:assert";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { autocast, CausalLM, convert, finalizeCalibration, perplexity, prepare, SafetensorsFile } from "trencadis";
import { PEERS_HOME } from "./contenders.js";
import { mobyDickTokens } from "./moby-dick.js";

const { values, positionals } = parseArgs({
  options: { tokens: { type: "string", default: "256" }, method: { type: "string", default: "maxabs_pow2" } },
  allowPositionals: true,
});
const source = positionals[0] ?? join(PEERS_HOME, "smollm2");
const folder = mkdtempSync(join(tmpdir(), "trencadis-inc-"));
process.once("exit", () => rmSync(folder, { recursive: true }));
const inFolder = (name) => join(folder, name);
let ids;

// transformers has no modules for the KV cache and attention, and INC's CPU mode needs use_qdq.
const configOf = (prefix, mode) => ({
  mode,
  scale_method: values.method,
  use_qdq: true,
  allowlist: { types: ["Linear"], names: [] },
  blocklist: { types: [], names: ["lm_head"] },
  dump_stats_path: inFolder(prefix),
});

async function ours(config, inspect) {
  const model = await CausalLM.fromPretrained(source, { dtype: "bfloat16" });
  ids ??= mobyDickTokens(model.tokenizer, Number(values.tokens) + 1);
  if (config.mode === "MEASURE") prepare(model, config);
  else convert(model, config, { device: "gaudi3" });
  const result = autocast({}, () => perplexity(model, ids, { seqLen: ids.length }));
  await finalizeCalibration(model);
  inspect?.(model);
  model.dispose();
  return result.perplexity;
}

function inc(config, attention = "sdpa") {
  writeFileSync(inFolder("config.json"), JSON.stringify(config));
  writeFileSync(inFolder("ids.json"), JSON.stringify(ids));
  const script = fileURLToPath(new URL("peers/inc_peer.py", import.meta.url));
  const args = [
    script,
    source,
    inFolder("config.json"),
    inFolder("ids.json"),
    attention,
    inFolder("layers.safetensors"),
  ];
  const options = { cwd: folder, env: { ...process.env, HABANA_LOGS: folder }, encoding: "utf8", stdio: "pipe" };
  return Number(execFileSync(join(PEERS_HOME, "venv/bin/python"), args, options).trim().split("\n").at(-1));
}

/** INC's CPU mode divides by the scale. Multiplying by its reciprocal can miss a tie between two E4M3 values. */
function missesTie(value, scale) {
  const quotient = value / scale;
  const hasFiveBits = Number.isInteger(quotient * 2 ** (4 - Math.floor(Math.log2(Math.abs(quotient)))));
  return hasFiveBits && Math.fround(value * Math.fround(1 / scale)) !== quotient;
}

/** Gives each layer the input that it had in INC's latest run, so that no difference is passed on to the next. */
function compareLayers(model) {
  const file = SafetensorsFile.open(inFolder("layers.safetensors"));
  let [count, unequal, tied] = [0, 0, 0];
  for (const [name, layer] of model.namedModules().filter(([name]) => name.endsWith("_proj"))) {
    const [inputs, expected, actual] = tf.tidy(() => {
      const x = file.read(`${name}.input`);
      return [x, file.read(`${name}.output`), autocast({}, () => layer.forward(x))].map((each) => each.arraySync());
    });
    inputs.forEach((row, token) => {
      if (row.some((value) => missesTie(value, layer.weight.attributes.activations.scale))) return void tied++;
      count += expected[token].length;
      unequal += expected[token].filter((value, i) => value !== actual[token][i]).length;
    });
  }
  file.close();
  const summary = `${unequal} of ${count} layer outputs differ from INC's. ${tied} rows with a tie are left out.`;
  // Sums in another order may round to the next bf16 value, but rarely.
  ok(unequal < count / 1000, summary);
  console.log(summary);
}

const scalesOf = (prefix) =>
  JSON.parse(readFileSync(inFolder(`${prefix}_hooks_maxabs_${values.method.toUpperCase()}.json`))).Nodes;
const show = (label, value) => console.log(`${label.padEnd(52)}${value.toFixed(3)}`);

show("Perplexity in bf16, ours", await ours(configOf("ours", "MEASURE")));
// INC's distance from itself shows how far FP8 casts carry a difference in the last bit of bf16.
show("INC, from our measurements, with eager attention", inc(configOf("ours", "QUANTIZE"), "eager"));
show("INC, from our measurements", inc(configOf("ours", "QUANTIZE")));
const theirs = scalesOf("ours");
show("Ours, from INC's scale file", await ours(configOf("ours", "QUANTIZE"), compareLayers));
show("Ours, from our measurements", await ours({ ...configOf("ours", "QUANTIZE"), recalc_scales: true }));
deepStrictEqual(scalesOf("ours"), theirs);
console.log(`The scales of all ${Object.keys(theirs).length} modules are equal.`);
show("Perplexity in bf16, INC's", inc(configOf("inc", "MEASURE")));
show("Ours, from INC's measurements", await ours(configOf("inc", "QUANTIZE")));
