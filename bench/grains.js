// Which shard grain is fastest: node bench/grains.js [--seconds 40]
// Ranks meet after every MLP and send the same bytes at any grain, so a grain is as fast as its slowest shard.
// This times each distinct shard, forward and backward, on the one thread that a rank would have.
import { parseArgs } from "node:util";

process.env.TRENCADIS_NUM_THREADS ??= "1";
const tf = await import("@tensorflow/tfjs");
const { engineInfo, fused, planShards, PrecisionPlugin } = await import("trencadis");

const GRAINS = [1, 16, 32, 64];
const PRECISIONS = ["32-true", "bf16-mixed"];
const TOKENS = 256;
/** Real widths, on rank counts that do not divide them. */
const CASES = [
  { name: "llama-train", hidden: 512, inner: 1408, ranks: 3 },
  { name: "llama-train", hidden: 512, inner: 1408, ranks: 5 },
  { name: "SmolLM2 135M", hidden: 576, inner: 1536, ranks: 7 },
  { name: "Qwen2 0.5B", hidden: 896, inner: 4864, ranks: 6 },
  { name: "TinyLlama 1.1B", hidden: 2048, inner: 5632, ranks: 7 },
];

const { values: flags } = parseArgs({ options: { seconds: { type: "string", default: "40" } } });
const budgetMs = (1000 * Number(flags.seconds)) / (CASES.length * PRECISIONS.length);
if (!(budgetMs >= 0)) throw new Error(`--seconds is "${flags.seconds}". Give a number.`);
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Gives a function that runs one step of an MLP shard and returns its milliseconds. */
function shardStep(hidden, width, plugin) {
  const filled = (...shape) => tf.variable(tf.fill(shape, 0.01));
  const variables = [filled(TOKENS, hidden), filled(width, hidden), filled(width, hidden), filled(hidden, width)];
  const [x, gate, up, down] = variables;
  const loss = () => tf.sum(fused.linear(fused.swiGlu(fused.linear(x, gate), fused.linear(x, up)), down));
  return () => {
    const start = performance.now();
    tf.tidy(() => void plugin.gradients(loss, variables));
    return performance.now() - start;
  };
}

/** The shards take turns, so that a noisy spell falls on all of them. */
function slowestShards({ hidden, inner, ranks }, precision) {
  const plugin = new PrecisionPlugin({ precision });
  const plans = GRAINS.map((grain) => planShards([{ size: inner }], ranks, { grain })[0]);
  const shards = [...new Set(plans.flat())].map((width) => ({
    width,
    step: tf.tidy(() => shardStep(hidden, width, plugin)),
    times: [],
  }));
  const end = performance.now() + budgetMs;
  for (const { step } of shards) step();
  do for (const { step, times } of shards) times.push(step());
  while (performance.now() < end);
  tf.disposeVariables();
  const timeOf = (width) => median(shards.find((shard) => shard.width === width).times);
  return plans.map((sizes) => Math.max(...sizes.map(timeOf)));
}

const printRow = (label, cells) => console.log(label.padEnd(40) + cells.map((cell) => cell.padStart(10)).join(""));
const { engine, isa, threads } = engineInfo();
console.log(`Engine ${engine}, path ${isa}, threads ${threads}; ${TOKENS} tokens`);
printRow(
  "Slowest shard, ms",
  GRAINS.map((grain) => `grain ${grain}`),
);
const ratios = PRECISIONS.flatMap((precision) =>
  CASES.map((shape) => {
    const times = slowestShards(shape, precision);
    printRow(
      `${shape.name} on ${shape.ranks} ranks, ${precision}`,
      times.map((ms) => ms.toFixed(2)),
    );
    return times.map((ms) => ms / Math.min(...times));
  }),
);
const means = GRAINS.map((_, i) => ratios.reduce((product, row) => product * row[i], 1) ** (1 / ratios.length));
printRow(
  "Against the best, geometric mean",
  means.map((mean) => mean.toFixed(3)),
);
console.log(`The fastest grain is ${GRAINS[means.indexOf(Math.min(...means))]}.`);
