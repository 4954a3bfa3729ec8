// These two hold no weights. They are modules so that quantization can measure and replace them by name.
import * as tf from "@tensorflow/tfjs";
import { fused, storageOf, writeTokens } from "../backend/index.js";
import { Module } from "./module.js";
import { zeroVariable } from "./variables.js";

const GROWTH = 1.5;
const CAPACITY_STEP = 64;
/** Growing ends a replay, so even a short prompt gets room for a reply. */
const LEAST_ROOM = 128;

/** The keys or the values that one layer has seen of one batch of sequences. */
export class TokenBuffer {
  /** How many tokens it holds. */
  length = 0;
  #tokens?: tf.Variable;

  /** @internal Whether another token fits without moving the others. */
  get hasRoom(): boolean {
    return this.length < (this.#tokens?.shape[1] ?? 0);
  }

  /** Adds [batch, tokens, ...] in its own storage. Returns the buffer, of which the first `length` tokens are valid. */
  append(values: tf.Tensor): tf.Tensor {
    const needed = this.length + (values.shape[1] as number);
    const old = this.#tokens;
    if (!this.#tokens || needed > (this.#tokens.shape[1] as number)) {
      const capacity = CAPACITY_STEP * Math.ceil(Math.max(GROWTH * needed, needed + LEAST_ROOM) / CAPACITY_STEP);
      this.#tokens = zeroVariable(values.shape.with(1, capacity), storageOf(values));
      if (old) writeTokens(this.#tokens, old, 0);
      old?.dispose();
    }
    writeTokens(this.#tokens, values, this.length);
    this.length = needed;
    return this.#tokens;
  }

  dispose(): void {
    this.#tokens?.dispose();
    this.#tokens = undefined;
    this.length = 0;
  }
}

/** The way of keys, or of values, into attention. While text is generated, it leads through a buffer of earlier ones. */
export class KVCache extends Module {
  forward(values: tf.Tensor, buffer?: TokenBuffer): tf.Tensor {
    return buffer ? buffer.append(values) : values;
  }
}

export type AttentionOptions = fused.AttentionOptions;

/** `fused.attention` on [batch, tokens, heads, width]. */
export class ScaledDotProductAttention extends Module {
  forward(query: tf.Tensor, key: tf.Tensor, value: tf.Tensor, options?: AttentionOptions): tf.Tensor {
    return fused.attention(query, key, value, options);
  }
}
