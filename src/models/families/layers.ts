/** Layers that several families share, with transformers' initial values. */
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { fused } from "../../backend/index.js";
import { hasChange } from "../../nn/changes.js";
import { Linear, Module } from "../../nn/index.js";
import { constantParameter, normalParameter } from "../../nn/variables.js";

export const linear = (inputs: number, outputs: number, deviation: number, hasBias = true): Linear =>
  new Linear(inputs, outputs, {
    weight: normalParameter([outputs, inputs], deviation),
    bias: hasBias && constantParameter([outputs], 0),
  });

const geluByTanh = (x: tf.Tensor) => fused.gelu(x, { approximate: "tanh" });
const silu = (x: tf.Tensor) => tf.mul(x, tf.sigmoid(x));

export const ACTIVATIONS = {
  gelu: (x: tf.Tensor) => fused.gelu(x),
  gelu_python: (x: tf.Tensor) => fused.gelu(x),
  gelu_new: geluByTanh,
  gelu_fast: geluByTanh,
  gelu_pytorch_tanh: geluByTanh,
  quick_gelu: (x: tf.Tensor) => tf.mul(x, tf.sigmoid(tf.mul(x, 1.702))),
  relu: (x: tf.Tensor) => tf.relu(x),
  silu,
  swish: silu,
  tanh: (x: tf.Tensor) => tf.tanh(x),
};
export type ActivationName = keyof typeof ACTIVATIONS;
const NAMES = Object.keys(ACTIVATIONS) as ActivationName[];

export const activation = (usual: ActivationName) =>
  z
    .enum(NAMES, `only ${NAMES.join(", ")} are supported`)
    .default(usual)
    .describe("The activation function.");

/** The number of heads follows from the width of `joined`, so it may come from a shard. */
export function splitHeads(joined: tf.Tensor, headDim: number): tf.Tensor {
  const [batch, tokens, width] = joined.shape;
  return tf.reshape(joined, [batch, tokens, width / headDim, headDim]);
}

export function joinHeads(x: tf.Tensor): tf.Tensor {
  const [batch, tokens, heads, headDim] = x.shape;
  return tf.reshape(x, [batch, tokens, heads * headDim]);
}

/** Attention of every token to every other, through the three projections of `x`. */
export function selfAttention(
  x: tf.Tensor,
  projections: Linear[],
  headDim: number,
  options: Pick<fused.AttentionOptions, "mask" | "packed" | "dropout">,
): tf.Tensor {
  const [query, key, value] = projections.map((projection) => splitHeads(projection.forward(x), headDim));
  return joinHeads(fused.attention(query, key, value, options));
}

/** [batch, width] from [batch, tokens, width]. */
export function firstToken(hidden: tf.Tensor): tf.Tensor {
  const [batch, , width] = hidden.shape;
  return tf.reshape(tf.slice(hidden, [0, 0, 0], [-1, 1, -1]), [batch, width]);
}

/** A linear layer named `dense`, then an activation. */
export class ActivatedDense extends Module {
  constructor(
    public dense: Linear,
    readonly activation: ActivationName,
  ) {
    super();
  }

  forward(x: tf.Tensor): tf.Tensor {
    return ACTIVATIONS[this.activation](this.dense.forward(x));
  }
}

/** transformers always runs a pooler, so a calibration has to measure it even when its output is not used. */
export function measurePooler(pooler: ActivatedDense | undefined, hidden: tf.Tensor): tf.Tensor {
  if (pooler && hasChange(pooler.dense, "calibration")) tf.tidy(() => void pooler.forward(firstToken(hidden)));
  return hidden;
}

/** Runs `x` through the blocks, and frees each input, `x` too, as soon as it has been used. */
export function throughBlocks<Block>(
  x: tf.Tensor,
  blocks: readonly Block[],
  run: (block: Block, x: tf.Tensor, index: number) => tf.Tensor,
): tf.Tensor {
  return blocks.reduce((input, block, index) => {
    const output = tf.tidy(() => run(block, input, index));
    input.dispose();
    return output;
  }, x);
}
