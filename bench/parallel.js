// The throughput of two one-thread ranks against one one-thread process, on llama-train:
// node bench/parallel.js [strategy ...] [--precision bf16-mixed] [--rounds 3] [--steps 5]
import { execFile } from "node:child_process";
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { parseArgs, promisify } from "node:util";

const WARM_UP_STEPS = 2;
const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    precision: { type: "string", default: "32-true" },
    rounds: { type: "string", default: "3" },
    steps: { type: "string", default: "5" },
    time: { type: "string" },
  },
});

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Trains in this process, which the Trainer makes rank 0, and prints the tokens of a second. */
async function time(strategy) {
  const tf = await import("@tensorflow/tfjs");
  const { CausalLM, optim, Trainer } = await import("trencadis");
  const { batch, tokens, config } = JSON.parse(readFileSync(new URL("workloads.json", import.meta.url)))["llama-train"];
  const [xs, ys] = [1, 2].map((seed) => tf.randomUniform([batch, tokens], 0, config.vocab_size, "int32", seed));
  const maxSteps = WARM_UP_STEPS + Number(flags.steps);
  const devices = strategy === "single_device" ? 1 : 2;
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new Trainer({ strategy, devices, precision: flags.precision, maxSteps, ...quiet });
  const ends = [];
  trainer.on("trainBatchEnd", () => ends.push(performance.now()));
  const train = Array(devices * maxSteps).fill({ xs, ys });
  await trainer.fit(new CausalLM({ config }), { train, optimizer: (parameters) => new optim.AdamW(parameters) });
  const milliseconds = median(ends.slice(WARM_UP_STEPS).map((end, i) => end - ends[WARM_UP_STEPS + i - 1]));
  console.log((1000 * batch * tokens * trainer.strategy.dataGroup.size) / milliseconds);
}

/** Two processes that never talk: what the machine's second core is worth, and so the most that two ranks can gain. */
const CEILING = "unconnected";

async function measure(strategy) {
  if (strategy === CEILING) return 2 * Math.min(...(await Promise.all([1, 2].map(() => measure("single_device")))));
  const words = [
    fileURLToPath(import.meta.url),
    "--time",
    strategy,
    "--precision",
    flags.precision,
    "--steps",
    flags.steps,
  ];
  const env = { ...process.env, TRENCADIS_NUM_THREADS: "1" };
  return Number((await promisify(execFile)(process.execPath, words, { env })).stdout);
}

/** Strategies take turns, so that a noisy spell falls on all of them. */
async function race(strategies) {
  const rounds = Array.from({ length: Number(flags.rounds) }, () => []);
  for (const rates of rounds) for (const strategy of strategies) rates.push(await measure(strategy));
  console.log(`llama-train in ${flags.precision}, one thread a process`);
  strategies.forEach((strategy, i) => {
    const rate = median(rounds.map((rates) => rates[i])).toFixed(0);
    const ratios = rounds.map((rates) => rates[i] / rates[0]);
    const [middle, low, high] = [median(ratios), Math.min(...ratios), Math.max(...ratios)].map((x) => x.toFixed(2));
    const gain = i === 0 ? "" : `  ${middle} times one process (${low} to ${high})`;
    const share = i < 2 ? "" : `, ${median(rounds.map((rates) => rates[i] / rates[1])).toFixed(2)} of ${CEILING}`;
    console.log(`  ${strategy.padEnd(20)}${rate.padStart(7)} tokens/s${gain}${share}`);
  });
}

if (flags.time) await time(flags.time);
else await race(["single_device", CEILING, ...(positionals.length > 0 ? positionals : ["ddp", "tensor_parallel"])]);
