// For each kind of file: a valid sample, how it is damaged, and how a user's program would read it.
import * as tf from "@tensorflow/tfjs";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { gzipSync } from "node:zlib";
import * as trencadis from "trencadis";
import { stringify } from "yaml";
import { recipeAsYaml, resolveRecipe } from "../../dist/src/cli/recipe/recipe.js";
import { readIdx } from "../../dist/src/data/idx.js";
import { readDeepSpeedConfig } from "../../dist/src/strategies/deepspeed/config.js";
import { makeJob } from "../trainer/job.js";
import { mutateBytes, mutateCsv, mutateGzip, mutateJson, mutateSafetensors, mutateYaml } from "./mutations.js";
import { CSV, DEEPSPEED, IDX, INC_CONFIG, MEASUREMENTS, RECIPE, ROPE_SCALING, SCALES } from "./samples.js";
import { copy } from "../../scripts/copy.js";

const { convert, CSVData, FP8Config, HPUCheckpointIO, Llama, loadQuantized, loadSafetensors, nn, Trainer } = trencadis;
const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url));

const json = (sample) => ({ valid: JSON.stringify(sample), mutate: (random) => mutateJson(random, sample) });

function safetensors(path, innerKey) {
  const valid = readFileSync(fixture(path));
  return { valid, mutate: (random) => mutateSafetensors(random, valid, innerKey) };
}

async function using(model, work) {
  try {
    await work(model);
  } finally {
    model.dispose();
  }
}

const ones = (shape) => tf.variable(tf.ones(shape));

function convertWith(path) {
  const model = new nn.Sequential(tf.tidy(() => new nn.Linear(2, 2, { weight: ones([2, 2]), bias: false })));
  return using(model, () => {
    convert(model, { dump_stats_path: join(dirname(path), "m"), recalc_scales: !path.includes("MAXABS_HW") });
    tf.tidy(() => model.forward(tf.ones([1, 2])));
  });
}

function loadQuantizedModel(path) {
  const model = new nn.Sequential(
    new nn.Linear(8, 12),
    new nn.LayerNorm(12),
    new nn.Linear(12, 6),
    new nn.Linear(6, 3),
  );
  return using(model, () => void tf.tidy(() => loadQuantized(model, path).forward(tf.ones([1, 8]))));
}

const loadFolder = async (path) =>
  using(await Llama.fromPretrained(dirname(path)), (model) => {
    tf.tidy(() => model.forward(tf.zeros([1, 2], "int32")));
  });

function resume(ckptPath) {
  const { module, data } = makeJob(trencadis);
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new Trainer({ maxEpochs: 2, accumulateGradBatches: 2, defaultRootDir: dirname(ckptPath), ...quiet });
  return using(module, () => trainer.fit(module, { ...data, ckptPath }));
}

const LLAMA = "quantization/version-1-llama";
const inLlamaFolder = { load: loadFolder, prepare: (folder) => copy(fixture(LLAMA), folder) };
const llamaConfig = JSON.parse(readFileSync(fixture(`${LLAMA}/config.json`)));
const checkpoint = safetensors("checkpoints/version-1.safetensors", "trencadis.state");

/** A slow target runs only in one round out of `every`. */
export const TARGETS = {
  safetensors: {
    ...safetensors("safetensors/from-python.safetensors"),
    load: (path) => tf.dispose(loadSafetensors(path).tensors),
  },
  checkpoint: { ...checkpoint, load: (path) => void tf.tidy(() => void new HPUCheckpointIO().loadCheckpoint(path)) },
  "resumed fit": { ...checkpoint, load: resume, every: 8 },
  "quantized model": {
    ...safetensors("quantization/version-1.safetensors", "trencadis.quantization"),
    load: loadQuantizedModel,
  },
  "quantized folder": {
    ...safetensors(`${LLAMA}/quantized-model.safetensors`, "trencadis.quantization"),
    ...inLlamaFolder,
    file: "quantized-model.safetensors",
    every: 2,
  },
  "config.json": {
    ...json({ ...llamaConfig, rope_scaling: ROPE_SCALING, quantization_config: null }),
    ...inLlamaFolder,
    file: "config.json",
  },
  IDX: { valid: IDX, mutate: (random) => mutateBytes(random, IDX), load: (path) => readIdx(path, 3) },
  "gzipped IDX": {
    valid: gzipSync(IDX),
    mutate: (random) => mutateGzip(random, IDX),
    load: (path) => readIdx(path, 3),
  },
  measurements: { ...json(MEASUREMENTS), file: "m_hooks_maxabs.json", load: convertWith, every: 2 },
  scales: { ...json(SCALES), file: "m_hooks_maxabs_MAXABS_HW.json", load: convertWith, every: 2 },
  "INC config": { ...json(INC_CONFIG), load: (path) => FP8Config.fromJsonFile(path) },
  "ds_config.json": { ...json(DEEPSPEED), load: readDeepSpeedConfig },
  recipe: {
    valid: stringify(RECIPE),
    mutate: (random) => mutateYaml(random, RECIPE),
    load: async (path) => recipeAsYaml(await resolveRecipe([{ path }])),
  },
  CSV: {
    valid: CSV,
    mutate: (random) => mutateCsv(random, CSV),
    load: (path) => new CSVData({ path, label: "kind", standardize: true }).setup(),
  },
};
