import * as tf from "@tensorflow/tfjs";
import { fused } from "../backend/index.js";
import { Module } from "../nn/index.js";

const { fround } = Math;

/** Rotary position embedding. Its tables are computed outside tfjs, so autocast cannot round the positions. */
export class RotaryEmbedding extends Module {
  readonly #frequencies: Float32Array;
  #tables?: { cos: tf.Tensor; sin: tf.Tensor };

  constructor(headDim: number, theta: number) {
    super();
    // Rounded where transformers rounds, so that the angles agree at large positions too.
    this.#frequencies = Float32Array.from(
      { length: headDim / 2 },
      (_, i) => 1 / fround(theta ** fround((2 * i) / headDim)),
    );
  }

  /** Rotates `x`, shaped [batch, tokens, heads, headDim], for positions from 0. */
  forward(x: tf.Tensor): tf.Tensor {
    const { cos, sin } = this.#tablesFor(x.shape[1] as number);
    return fused.rotary(x, cos, sin);
  }

  /** Training repeats one length, so only the latest tables are kept. */
  #tablesFor(tokens: number): { cos: tf.Tensor; sin: tf.Tensor } {
    if (this.#tables?.cos.shape[0] === tokens) return this.#tables;
    const pairs = this.#frequencies.length;
    const angles = new Float32Array(tokens * pairs).map((_, i) => Math.floor(i / pairs) * this.#frequencies[i % pairs]);
    const table = (wave: (angle: number) => number) => tf.keep(tf.tensor2d(angles.map(wave), [tokens, pairs]));
    tf.dispose(this.#tables);
    return (this.#tables = { cos: table(Math.cos), sin: table(Math.sin) });
  }

  override dispose(): void {
    tf.dispose(this.#tables);
    this.#tables = undefined;
    super.dispose();
  }
}
