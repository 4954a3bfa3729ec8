// Runs the command line on two ranks. Each command joins the ranks that are already there.
import { join } from "node:path";
import { CausalLM, DelayedScaling, PrecisionPlugin, SafetensorsFile, Trainer } from "trencadis";
import { main } from "../../dist/src/cli/main.js";
import { ids } from "./compare.js";
import { CONFIG } from "./config.js";

/** The command's JSON, and the bytes that it read from safetensors files. */
async function run(words) {
  const { write } = process.stdout;
  const { readBytes } = SafetensorsFile.prototype;
  let [printed, bytesRead] = ["", 0];
  process.stdout.write = (text) => (printed += text);
  SafetensorsFile.prototype.readBytes = function (...args) {
    const bytes = readBytes.apply(this, args);
    bytesRead += bytes.length;
    return bytes;
  };
  const code = await main([...words, "--json"]).finally(() => {
    process.stdout.write = write;
    SafetensorsFile.prototype.readBytes = readBytes;
  });
  if (code !== 0) throw new Error(`trencadis ${words.join(" ")} ended with ${code}`);
  return { ...JSON.parse(printed), bytesRead };
}

async function trainInFp8() {
  const model = new CausalLM({ config: CONFIG });
  const plugin = new PrecisionPlugin({ precision: "fp8", recipe: new DelayedScaling({ amaxHistoryLen: 4 }) });
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new Trainer({ ...quiet, devices: 2, strategy: "tensor_parallel", maxEpochs: 12, plugins: [plugin] });
  const losses = [];
  trainer.on("trainBatchEnd", () => losses.push(trainer.callbackMetrics.train_loss));
  const train = [{ xs: ids([2, 8], 37, 1), ys: ids([2, 8], 37, 2) }];
  await trainer.fit(model, { train });
  const scales = Object.values(plugin.stateDict().fp8).map(({ input, weight }) => [input.scale, weight.scale]);
  const refusal = await new Trainer(quiet).validate(model, { val: train }).catch(({ message }) => message);
  return { losses, scales, refusal };
}

export default async function runAll(group, { commands, pretrained, folder }) {
  const results = {};
  for (const [name, words] of Object.entries(commands)) results[name] = await run(words);
  (await CausalLM.fromPretrained(pretrained, { tensorParallel: { group } })).savePretrained(join(folder, "saved"));
  return { ...results, fp8Training: await trainInFp8() };
}
