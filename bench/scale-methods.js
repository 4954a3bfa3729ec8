// Perplexity under every scale method on both Gaudi generations: node bench/scale-methods.js [folder] [--tokens 2048]
import { createHash } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { autocast, CausalLM, convert, finalizeCalibration, Llama, nn, perplexity, prepare } from "trencadis";
import { SCALE_METHODS } from "../dist/src/quantization/inc/scale-methods.js";
import { PEERS_HOME } from "./contenders.js";
import { mobyDickTokens } from "./moby-dick.js";

const { values, positionals } = parseArgs({
  options: { tokens: { type: "string", default: "2048" } },
  allowPositionals: true,
});
const tokens = Number(values.tokens);
const source = positionals[0] ?? join(PEERS_HOME, "smollm2");
const base = await CausalLM.fromPretrained(source, { dtype: "bfloat16" });
const ids = mobyDickTokens(base.tokenizer, 2 * tokens + 2);
const [scored, calibration] = [ids.slice(0, tokens + 1), ids.slice(tokens + 1)];
const folder = mkdtempSync(join(tmpdir(), "trencadis-scales-"));
const common = { dump_stats_path: join(folder, "measure") };
const score = (model, text) => autocast({}, () => perplexity(model, text)).perplexity;

/** Lends `work` a copy of the model, and its linear layers. */
async function withCopy(work) {
  const model = await Llama.fromPretrained(source, { dtype: "bfloat16" });
  const linears = model.namedModules().flatMap(([, module]) => (module instanceof nn.Linear ? [module] : []));
  const result = await work(model, linears);
  model.dispose();
  return result;
}

const baseline = score(base, scored);
await withCopy((model) => (score(prepare(model, common), calibration), finalizeCalibration(model)));

const known = new Map();

/** Scales that equal an earlier method's on the same device give the same model, so it is not scored again. */
function rise(config, device) {
  return withCopy((model, linears) => {
    convert(model, { ...common, ...config }, { device });
    const hash = createHash("sha256").update(JSON.stringify([device, config.blocklist]));
    for (const { weight } of linears.filter((layer) => layer.weight.fields)) {
      hash.update(JSON.stringify(weight.attributes)).update(weight.fields.scale.dataSync());
    }
    const key = hash.digest("hex");
    if (!known.has(key)) known.set(key, 100 * (score(model, scored) / baseline - 1));
    return `${known.get(key).toFixed(1)}%`;
  });
}

const attention = ["KVCache", "ModuleFusedSDPA"];
const rows = SCALE_METHODS.map((method) => [
  `\`${method}\``,
  {
    scale_method: method,
    dynamic_quantization: /^(act_)?maxabs_pcs/.test(method),
    blocklist: { names: ["lm_head"], types: attention },
  },
]);
rows.push(
  ["`maxabs_hw`, with attention and the KV cache", { blocklist: { names: ["lm_head"] } }],
  ["`maxabs_hw`, with those and the head", {}],
);

console.log(
  `Perplexity in bf16: ${baseline.toFixed(3)}, on ${tokens} tokens.\n\n| Method | Gaudi2 | Gaudi3 |\n| --- | --- | --- |`,
);
for (const [label, config] of rows)
  console.log(`| ${label} | ${await rise(config, "gaudi2")} | ${await rise(config, "gaudi3")} |`);
rmSync(folder, { recursive: true });
