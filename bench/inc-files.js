// Trades calibration files with the real Intel Neural Compressor: node bench/inc-files.js [folder] [--tokens 256]
import { deepStrictEqual } from "node:assert";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { autocast, CausalLM, convert, finalizeCalibration, perplexity, prepare } from "trencadis";
import { PEERS_HOME } from "./contenders.js";
import { mobyDickTokens } from "./moby-dick.js";

const { values, positionals } = parseArgs({
  options: { tokens: { type: "string", default: "256" } },
  allowPositionals: true,
});
const source = positionals[0] ?? join(PEERS_HOME, "smollm2");
const folder = mkdtempSync(join(tmpdir(), "trencadis-inc-"));
const inFolder = (name) => join(folder, name);
let ids;

// transformers has no modules for the KV cache and attention, and INC's CPU mode needs use_qdq.
const configOf = (prefix, mode) => ({
  mode,
  scale_method: "maxabs_pow2",
  use_qdq: true,
  allowlist: { types: ["Linear"], names: [] },
  blocklist: { types: [], names: ["lm_head"] },
  dump_stats_path: inFolder(prefix),
});

async function ours(config) {
  const model = await CausalLM.fromPretrained(source, { dtype: "bfloat16" });
  ids ??= mobyDickTokens(model.tokenizer, Number(values.tokens) + 1);
  if (config.mode === "MEASURE") prepare(model, config);
  else convert(model, config, { device: "gaudi3" });
  const result = autocast({}, () => perplexity(model, ids, { seqLen: ids.length }));
  await finalizeCalibration(model);
  model.dispose();
  return result.perplexity;
}

function inc(config) {
  writeFileSync(inFolder("config.json"), JSON.stringify(config));
  writeFileSync(inFolder("ids.json"), JSON.stringify(ids));
  const script = fileURLToPath(new URL("peers/inc_peer.py", import.meta.url));
  const args = [script, source, inFolder("config.json"), inFolder("ids.json")];
  const options = { cwd: folder, env: { ...process.env, HABANA_LOGS: folder }, encoding: "utf8", stdio: "pipe" };
  return Number(execFileSync(join(PEERS_HOME, "venv/bin/python"), args, options).trim().split("\n").at(-1));
}

const scalesOf = (prefix) => JSON.parse(readFileSync(inFolder(`${prefix}_hooks_maxabs_MAXABS_POW2.json`))).Nodes;
const show = (label, value) => console.log(`${label.padEnd(52)}${value.toFixed(3)}`);

show("Perplexity in bf16, ours", await ours(configOf("ours", "MEASURE")));
show("INC, from our measurements", inc(configOf("ours", "QUANTIZE")));
const theirs = scalesOf("ours");
show("Ours, from INC's scale file", await ours(configOf("ours", "QUANTIZE")));
show("Ours, from our measurements", await ours({ ...configOf("ours", "QUANTIZE"), recalc_scales: true }));
deepStrictEqual(scalesOf("ours"), theirs);
console.log(`The scales of all ${Object.keys(theirs).length} modules are equal.`);
show("Perplexity in bf16, INC's", inc(configOf("inc", "MEASURE")));
show("Ours, from INC's measurements", await ours(configOf("inc", "QUANTIZE")));
rmSync(folder, { recursive: true });
