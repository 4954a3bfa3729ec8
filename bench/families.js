// Real models here and in transformers: node bench/families.js [part of a name ...] [--recorded]
// --recorded needs no Python: it compares the smallest model with peers/minilm-outputs.safetensors, which
// peers/families_reference.py wrote.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import * as tf from "@tensorflow/tfjs";
import { AutoModel, CausalLM, loadSafetensors, Network, nn, resolveModel } from "trencadis";
import { PYTHON } from "./contenders.js";

const TOLERANCE = 1e-3;
const here = (file) => fileURLToPath(new URL(file, import.meta.url));

const classifier = (task) => (pretrained) => {
  const model = new nn.Module();
  const network = new Network(model, { task, pretrained });
  return Object.assign(model.eval(), {
    forward: (inputs) => network.forward(inputs),
    savePretrained: (folder) => network.save(folder),
  });
};

/** Our loader for each class of transformers. */
const LOADERS = {
  AutoModel: (name) => AutoModel.fromPretrained(name),
  AutoModelForCausalLM: (name) => CausalLM.fromPretrained(name),
  AutoModelForSequenceClassification: classifier("sequenceClassification"),
  AutoModelForImageClassification: classifier("imageClassification"),
};

const MODELS = [
  ["sentence-transformers/all-MiniLM-L6-v2", "AutoModel"],
  ["distilbert/distilbert-base-uncased-finetuned-sst-2-english", "AutoModelForSequenceClassification"],
  ["google-bert/bert-base-uncased", "AutoModel"],
  ["FacebookAI/roberta-base", "AutoModel"],
  ["distilbert/distilgpt2", "AutoModelForCausalLM"],
  ["openai-community/gpt2", "AutoModelForCausalLM"],
  ["google/vit-base-patch16-224", "AutoModelForImageClassification"],
  ["microsoft/resnet-50", "AutoModelForImageClassification"],
];

const { values: flags, positionals: wanted } = parseArgs({
  allowPositionals: true,
  options: { recorded: { type: "boolean" } },
});

function check(holds, finding) {
  console.log(`  ${holds ? "ok    " : "FAILED"} ${finding}`);
  if (!holds) process.exitCode = 1;
}

/** Transformers' outputs, and what it makes of our saved copy. */
async function askTransformers(name, className, model) {
  const scratch = mkdtempSync(join(tmpdir(), "trencadis-"));
  try {
    const [found, copy] = [join(scratch, "found"), join(scratch, "copy")];
    model.savePretrained(copy);
    const { folder } = await resolveModel(name);
    execFileSync(PYTHON, [here("peers/families_reference.py"), folder, className, found, copy], { stdio: "pipe" });
    return loadSafetensors(found).tensors;
  } finally {
    rmSync(scratch, { recursive: true });
  }
}

function compare(model, theirs) {
  const { input_ids: inputIds, attention_mask: attentionMask, token_type_ids: tokenTypeIds } = theirs;
  const output = model.forward({ inputIds, attentionMask, tokenTypeIds, pixelValues: theirs.pixel_values });
  const gap = output.sub(theirs.output).abs().max().arraySync();
  check(gap < TOLERANCE, `float32 outputs [${output.shape}] differ by at most ${gap.toExponential(1)}`);
  if (theirs.greedy) {
    const options = { maxNewTokens: theirs.greedy.size, temperature: 0, ignoreEos: true };
    const ids = model.generate(inputIds.arraySync()[0], options);
    check(String(ids) === String(theirs.greedy.arraySync()), `${ids.length} greedy tokens are the same`);
  }
  if (theirs.copy_faults) {
    const [faults, copyGap] = [theirs.copy_faults.arraySync(), theirs.copy_gap.arraySync()];
    check(
      faults === 0 && copyGap < 1e-6,
      `our saved copy has ${faults} missing or stray weights there, and differs by ${copyGap}`,
    );
  }
}

const named = MODELS.filter(([name]) => wanted.length === 0 || wanted.some((part) => name.includes(part)));
if (named.length === 0)
  throw new Error(`No model has ${wanted} in its name: ${MODELS.map(([name]) => name).join(", ")}.`);
for (const [name, className] of flags.recorded ? MODELS.slice(0, 1) : named) {
  console.log(name);
  const model = await LOADERS[className](name);
  const theirs = flags.recorded
    ? loadSafetensors(here("peers/minilm-outputs.safetensors")).tensors
    : await askTransformers(name, className, model);
  tf.tidy(() => compare(model, theirs));
  tf.dispose(theirs);
  model.dispose();
}
