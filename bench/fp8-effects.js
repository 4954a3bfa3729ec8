// What static FP8 on Gaudi2 and Gaudi3 does to four pretrained models: node bench/fp8-effects.js [part of a name ...]
// Each is measured on samples that it is not scored on. --method chooses the scales, and may be repeated.
// --photos is how many photos each image model is scored on.
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { autocast, convert, finalizeCalibration, loadModel, perplexity, prepare } from "trencadis";
import { datasetOfSamples } from "../dist/src/data/raw-inputs.js";
import { writePhotos } from "./cifar.js";
import { mobyDickTokens } from "./moby-dick.js";

const { values: flags, positionals: wanted } = parseArgs({
  options: {
    method: { type: "string", multiple: true, default: ["maxabs_hw"] },
    photos: { type: "string", default: "100" },
  },
  allowPositionals: true,
});
const folder = mkdtempSync(join(tmpdir(), "trencadis-fp8-"));
process.once("exit", () => rmSync(folder, { recursive: true }));

const percent = (hits) => `${((100 * hits.filter(Boolean).length) / hits.length).toFixed(1)}%`;

async function labelsFor(model, samples, run) {
  const dataset = datasetOfSamples(samples, model.inputs, model.textEncoding);
  return (await model.predictDataset(dataset, 8, run)).map(({ label }) => label);
}

function reviews() {
  const read = (site) => readFileSync(createRequire(import.meta.url).resolve(`sentiment/test/fixtures/${site}.json`));
  const all = ["amazon", "imdb", "yelp"].flatMap((site) => JSON.parse(read(site))).filter(({ text }) => text);
  const [measured, scored] = [all.filter((_, at) => at % 30 === 0), all.filter((_, at) => at % 3 === 1)];
  const answers = (model, some, run) =>
    labelsFor(
      model,
      some.map(({ text }) => text),
      run,
    );
  return {
    description: `accuracy on ${scored.length} review sentences`,
    measure: (model, run) => answers(model, measured, run),
    async score(model, run) {
      const labels = await answers(model, scored, run);
      return percent(labels.map((label, at) => (label === "POSITIVE") === (scored[at].class === 1)));
    },
  };
}

function book({ tokenizer }) {
  const ids = mobyDickTokens(tokenizer, 6146);
  const [scored, measured] = [ids.slice(0, 4097), ids.slice(4097)];
  return {
    description: `perplexity on ${scored.length - 1} tokens of Moby Dick`,
    blocklist: { names: ["lm_head"] },
    measure: (model, run) => run(() => perplexity(model, measured)),
    score: (model, run) => run(() => perplexity(model, scored)).perplexity.toFixed(2),
  };
}

const photosIn = (split, count) => writePhotos(join(folder, split), split, count);

async function photos() {
  const [measured, scored] = [await photosIn("train", 16), await photosIn("test", Number(flags.photos))];
  let inFloat32;
  return {
    description: `float32's top class on ${scored.length} CIFAR-10 photos`,
    measure: (model, run) => labelsFor(model, measured, run),
    async score(model, run) {
      const labels = await labelsFor(model, scored, run);
      inFloat32 ??= labels;
      return percent(labels.map((label, at) => label === inFloat32[at]));
    },
  };
}

const MODELS = {
  "distilbert/distilbert-base-uncased-finetuned-sst-2-english": reviews,
  "openai-community/gpt2": book,
  "google/vit-base-patch16-224": photos,
  "microsoft/resnet-50": photos,
};

async function withModel(name, dtype, work) {
  const model = await loadModel(name, { dtype });
  try {
    return await work(model);
  } finally {
    model.dispose();
  }
}

const inBf16 = (work) => autocast({ device: "hpu" }, work);

console.log("| Model | Measure | float32 | bf16 | Scales | Gaudi2 | Gaudi3 |\n|" + " --- |".repeat(7));
for (const [name, makeTask] of Object.entries(MODELS)) {
  if (wanted.length > 0 && !wanted.some((part) => name.includes(part))) continue;
  let task;
  const plain = await withModel(name, "float32", async (model) =>
    (task = await makeTask(model)).score(model, (work) => work()),
  );
  const config = { blocklist: task.blocklist, dump_stats_path: join(folder, name, "measure") };
  const halved = await withModel(name, "bfloat16", async (model) => {
    const score = await task.score(model, inBf16);
    await task.measure(prepare(model, config), inBf16);
    await finalizeCalibration(model);
    return score;
  });
  for (const method of flags.method) {
    const cells = [name, task.description, plain, halved, `\`${method}\``];
    for (const device of ["gaudi2", "gaudi3"]) {
      const quantize = (model) => convert(model, { ...config, scale_method: method }, { device });
      cells.push(await withModel(name, "bfloat16", (model) => task.score(quantize(model), inBf16)));
    }
    console.log(`| ${cells.join(" | ")} |`);
  }
}
