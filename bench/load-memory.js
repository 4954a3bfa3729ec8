// Peak memory while a folder and its tokenizer load: node bench/load-memory.js <32-true | bf16-mixed | fp8 | quant.json> [folder]
import { memoryStats } from "trencadis";
import { loadModel } from "../dist/src/cli/model-command.js";
import { PRETRAINED_MODEL } from "./contenders.js";

const [precision = "fp8", folder = PRETRAINED_MODEL] = process.argv.slice(2);
const inMib = (bytes) => `${(bytes / 2 ** 20).toFixed(0)} MiB`;

const idle = process.memoryUsage.rss();
const { model } = await loadModel(folder, precision.endsWith(".json") ? { quant: precision } : { precision });
const peak = 1024 * process.resourceUsage().maxRSS - idle;
const size = memoryStats().InUse;
const limit = size + 4 * Math.max(...Object.values(model.stateDict()).map((tensor) => tensor.size));
console.log(`${precision}: weights ${inMib(size)}, peak ${inMib(peak)} over idle, limit ${inMib(limit)}`);
if (peak > limit) process.exitCode = 1;
