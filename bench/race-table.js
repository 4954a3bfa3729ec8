// Who runs in each race, and which of them are compared.
import { engineInfo } from "trencadis";
import { llamaCpp, ours, PRETRAINED_MODEL, tfjsNode, torch } from "./contenders.js";
import { STOCK_WORKLOADS } from "./stock-models.js";

// Without bf16 instructions, PyTorch is many times slower in bf16 than in float32, and we gain nothing from it.
const hasBfloat16 = ["amx", "avx512-bf16"].includes(engineInfo().isa);
const torchPrecisions = hasBfloat16 ? ["fp32", "bf16"] : ["fp32"];
const torches = torchPrecisions.flatMap((precision) => [torch(precision), torch(precision, "--compile")]);

const float32 = ours("float32", { precision: "32-true" });
const bf16 = ours("bf16", { precision: "bf16-mixed" });
const int8 = ours("int8", { precision: "int8-mixed" });
const best = hasBfloat16 ? bf16 : float32;

/** A ratio compares one of ours with its closest rival among those whose names match. The first ones are charted. */
const EAGER = /^PyTorch \w+$/;
const COMPILED = /^PyTorch \w+ compiled$/;
const againstTorch = (name) => [
  [name, EAGER],
  [name, COMPILED],
];
const int8Ratios = [["int8", /^(float32|bf16)$/], ...againstTorch("int8")];

const stockLayers = {
  contenders: [best, ours("model.fit", { through: "fit" }), tfjsNode, ...torches],
  ratios: [...againstTorch(best.name), ["model.fit", /^PyTorch fp32$/], ["model.fit", /^tfjs-node$/]],
};

const fineTuning = (contenders = [], ratios = []) => ({
  contenders: [best, ...contenders, ...torches],
  ratios: [...againstTorch(best.name), ...ratios],
});

const generation = (peers) => ({
  contenders: [bf16, ours("FP8 weights", { precision: "fp8" }), ...peers, llamaCpp("f16"), llamaCpp("q8_0")].map(
    (contender) => ({ needs: PRETRAINED_MODEL, ...contender }),
  ),
  ratios: [...againstTorch("bf16"), ["bf16", /^llama.cpp f16$/], ["FP8 weights", /^llama.cpp q8_0$/]],
});

/** The narrow one has the widths of recipes/mnist-vit.yaml. */
const VIT_VARIANTS = Object.entries({
  float32: {},
  bf16: { precision: "bf16-mixed" },
  "narrow float32": { hiddenSize: 64, mlpSize: 256 },
  "narrow bf16": { hiddenSize: 64, mlpSize: 256, precision: "bf16-mixed" },
});

export const RACES = {
  "llama-train": {
    contenders: [float32, bf16, int8, ours("FP8", { precision: "fp8" }), ...torches],
    ratios: [...againstTorch(best.name), ...int8Ratios, ["FP8", /^bf16$/]],
  },
  "minilm-finetune": fineTuning([torch(torchPrecisions.at(-1), "--grouped")], [[best.name, /grouped$/]]),
  "distilbert-finetune": fineTuning([int8], int8Ratios),
  "gpt2-finetune": fineTuning(),
  "vit-finetune": fineTuning(),
  "resnet50-finetune": fineTuning(),
  ...Object.fromEntries(STOCK_WORKLOADS.map((name) => [name, stockLayers])),
  "llama-prefill": generation(torches),
  // Decoding is bound by memory, so bf16 may be PyTorch's best on any CPU.
  "llama-decode": generation([torch("fp32"), torch("bf16")]),
  "vit-train": {
    contenders: VIT_VARIANTS.flatMap(([name, options]) => [
      ours(name, options),
      ours(`${name} compiled`, { ...options, compiled: true }),
    ]),
    ratios: VIT_VARIANTS.map(([name]) => [`${name} compiled`, new RegExp(`^${name}$`)]),
  },
};
