// Runs the races, or one report: npm run bench [-- workload ...], or npm run bench -- <report> [arguments]
import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const REPORTS = {
  gemm: "the float32 GEMM against the machine's ceiling",
  parallel: "two ranks against one",
  grains: "the time of each shard grain",
  memory: "bytes held for the backward pass, and memory over a long run",
  scaling: "time and memory for ten times the steps or the data",
  "task-scaling": "time and memory for ten times the rows, texts or images",
  "load-memory": "peak memory while a pretrained model loads",
  "rank-memory": "what each rank holds",
  accuracy: "the main job's loss in each precision",
  reviews: "the review classifier's test accuracy in each precision",
  photos: "ResNet-50 fine-tuned on CIFAR-10 photos, against PyTorch",
  "vit-curves": "the vision transformer's loss and memory, with and without compile",
  fidelity: "a pretrained model against transformers",
  families: "eight real models of the built-in families against transformers",
  onnx: "exported classifiers in transformers.js, in Node and in Chromium",
  chat: "a chat model fine-tuned with LoRA, here, in llama.cpp and in PEFT",
  gguf: "exported language models in llama.cpp",
  tokenizers: "token ids against transformers",
  "scale-methods": "perplexity under each FP8 scale method",
  "fp8-effects": "what FP8 on Gaudi2 and Gaudi3 does to four pretrained models",
  "inc-files": "calibration files against Intel Neural Compressor",
  prebuilt: "the release's addon against one built from source",
  profile: "where a workload's time goes",
};

const [first, ...rest] = process.argv.slice(2);
if (first === "--help") {
  console.log("npm run bench -- [workload ...] [options]   races against the peers");
  console.log("  --rounds N      how many turns each contender takes");
  console.log("  --no-compile    leaves out torch.compile");
  console.log("  --skip REGEX    leaves out the contenders whose names match");
  console.log("  --chart FILE    where the bar chart is drawn");
  console.log("npm run bench -- <report> [arguments]");
  for (const [name, subject] of Object.entries(REPORTS)) console.log(`  ${name.padEnd(16)}${subject}`);
} else {
  const [script, args] = Object.hasOwn(REPORTS, first) ? [first, rest] : ["races", process.argv.slice(2)];
  const path = fileURLToPath(new URL(`${script}.js`, import.meta.url));
  process.exitCode = spawnSync(process.execPath, [path, ...args], { stdio: "inherit" }).status ?? 1;
}
