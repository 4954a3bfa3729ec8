/** Runs a text encoder's blocks on the real tokens of a padded batch alone. */
import * as tf from "@tensorflow/tfjs";
import { hostOpListener } from "../../nn/host-op.js";
import { throughBlocks } from "./layers.js";

/** Tells attention where the texts end: a padding mask, or the lengths of texts that lie end to end. */
export type TextBounds = tf.Tensor | number[] | undefined;

export interface EncoderOptions {
  /** A text encoder then does no work on padding, and gives zeros there. By default, only while training. */
  skipPadding?: boolean;
}

export interface EncoderBlock {
  forward(x: tf.Tensor, bounds: TextBounds): tf.Tensor;
}

export const attentionBounds = (bounds: TextBounds) => (Array.isArray(bounds) ? { packed: bounds } : { mask: bounds });

/** Nothing if there is no padding, or if it comes first in a text, where a classifier's head would read it. */
function findRealTokens(mask: tf.Tensor): { positions: Int32Array; lengths: number[] } | undefined {
  const [batch, tokens] = mask.shape as [number, number];
  const isReal = mask.dataSync();
  const positions = Int32Array.from(isReal.keys()).filter((position) => isReal[position]);
  const lengths = Array<number>(batch).fill(0);
  for (const position of positions) lengths[Math.floor(position / tokens)]++;
  const isWorthPacking = positions.length < isReal.length && lengths.every((_, text) => isReal[text * tokens]);
  return isWorthPacking ? { positions, lengths } : undefined;
}

/** From embeddings [batch, tokens, width], which it frees, to the last hidden states in the same shape. */
export function encode(embedded: tf.Tensor, mask: tf.Tensor | undefined, blocks: EncoderBlock[], skipPadding: boolean) {
  // An exported graph must serve any mask.
  const real = mask && skipPadding && !hostOpListener.value ? findRealTokens(mask) : undefined;
  if (!real) return throughBlocks(embedded, blocks, (block, x) => block.forward(x, mask));
  const [batch, tokens, width] = embedded.shape;
  const count = real.positions.length;
  const packed = tf.tidy(() =>
    tf.gather(tf.reshape(embedded, [1, -1, width]), tf.tensor1d(real.positions, "int32"), 1),
  );
  embedded.dispose();
  const hidden = throughBlocks(packed, blocks, (block, x) => block.forward(x, real.lengths));
  // Padding reads a row of zeros that follows the real ones.
  const sources = new Int32Array(batch * tokens).fill(count);
  real.positions.forEach((position, index) => (sources[position] = index));
  return tf.tidy(() =>
    tf.gather(
      tf.pad(tf.reshape(hidden, [count, width]), [
        [0, 1],
        [0, 0],
      ]),
      tf.tensor2d(sources, [batch, tokens], "int32"),
    ),
  );
}
