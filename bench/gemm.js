// The float32 GEMM on llama-train's shapes, against the machine's FMA ceiling measured in turn with it.
import * as tf from "@tensorflow/tfjs";
import "trencadis";
import { WORKLOADS } from "./inputs.js";
import { measureLimits } from "./limits.js";

const { batch, tokens, config } = WORKLOADS["llama-train"];
const { hidden_size: width, intermediate_size: inner, num_hidden_layers: layers } = config;
const keyWidth = (width / config.num_attention_heads) * config.num_key_value_heads;
const linears = [
  { inputs: width, outputs: width, count: 2 * layers },
  { inputs: width, outputs: keyWidth, count: 2 * layers },
  { inputs: width, outputs: inner, count: 2 * layers },
  { inputs: inner, outputs: width, count: layers },
  { inputs: width, outputs: config.vocab_size, count: 1 },
];

const rows = batch * tokens;
const products = linears.flatMap(({ inputs, outputs, count }) => {
  const [x, weight, dy] = [
    [rows, inputs],
    [outputs, inputs],
    [rows, outputs],
  ].map((shape) => tf.randomUniform(shape));
  const passes = {
    output: () => tf.matMul(x, weight, false, true),
    dx: () => tf.matMul(dy, weight),
    dWeight: () => tf.matMul(dy, x, true),
  };
  const gigaflop = (2 * rows * inputs * outputs) / 1e9;
  return Object.entries(passes).map(([pass, run]) => ({
    name: `${inputs} to ${outputs}, ${pass}`,
    run,
    count,
    gigaflop,
    seconds: Infinity,
  }));
});

// The ceiling is a best time, so ours is too.
let ceiling = 0;
for (let round = 0; round < 4; round++) {
  ceiling = Math.max(ceiling, measureLimits().fp32_gflops);
  for (const product of Array(8).fill(products).flat()) {
    const start = performance.now();
    product.run().dispose();
    product.seconds = Math.min(product.seconds, (performance.now() - start) / 1e3);
  }
}

const show = (name, rate) =>
  console.log(`${name.padEnd(24)}${rate.toFixed(0)} GFLOP/s, ${((100 * rate) / ceiling).toFixed(0)}% of ${ceiling}`);
for (const { name, gigaflop, seconds } of products) show(name, gigaflop / seconds);
const total = (key) => products.reduce((sum, product) => sum + product.count * product[key], 0);
show("a whole step's products", total("gigaflop") / total("seconds"));
