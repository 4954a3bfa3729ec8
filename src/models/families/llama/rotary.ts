import * as tf from "@tensorflow/tfjs";
import { fused } from "../../../backend/index.js";
import { hostOp, hostOpListener } from "../../../nn/host-op.js";
import { Module } from "../../../nn/index.js";
import { followsLength, frequenciesFor, type Rope } from "./rope-scaling.js";

interface Tables {
  start: number;
  cos: tf.Tensor;
  sin: tf.Tensor;
}

/** Rotary position embedding. Its tables are computed outside tfjs, so autocast cannot round the positions. */
export class RotaryEmbedding extends Module {
  readonly #rope: Rope;
  #tables?: Tables;

  constructor(rope: Rope) {
    super();
    this.#rope = rope;
  }

  /** Rotates `x`, shaped [batch, tokens, heads, headDim], for positions from `start`. */
  forward(x: tf.Tensor, start = 0): tf.Tensor {
    const { cos, sin } = this.tablesFor(start, x.shape[1] as number);
    if (hostOpListener.value) this.#describe({ Cos: cos, Sin: sin }, start);
    return fused.rotary(x, cos, sin);
  }

  /** Tells an export how the tables were made. */
  #describe(tables: Record<string, tf.Tensor>, start: number): void {
    const { rates, amplitude } = frequenciesFor(this.#rope, 1);
    const attrs = { start, rates: [...rates], amplitude, followsLength: followsLength(this.#rope) };
    for (const [wave, table] of Object.entries(tables)) hostOp("RotaryTable", {}, { ...attrs, wave }, () => table);
  }

  /** @internal Every layer asks for the same positions, and training repeats them, so only the latest are kept. */
  tablesFor(start: number, tokens: number): Tables {
    if (this.#tables?.start === start && this.#tables.cos.shape[0] === tokens) return this.#tables;
    const { rates, amplitude } = frequenciesFor(this.#rope, start + tokens);
    const pairs = rates.length;
    const angles = new Float32Array(tokens * pairs).map((_, i) => (start + Math.floor(i / pairs)) * rates[i % pairs]);
    const table = (wave: (angle: number) => number) => {
      const values = angles.map((angle) => amplitude * wave(angle));
      return tf.keep(tf.tensor2d(values, [tokens, pairs]));
    };
    this.#dropTables();
    return (this.#tables = { start, cos: table(Math.cos), sin: table(Math.sin) });
  }

  #dropTables(): void {
    this.#tables?.cos.dispose();
    this.#tables?.sin.dispose();
    this.#tables = undefined;
  }

  override dispose(): void {
    this.#dropTables();
    super.dispose();
  }
}
