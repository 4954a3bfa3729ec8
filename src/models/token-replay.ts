/** Generation repeats the same kernels for every token, so a decoder's blocks are recorded once and replayed. */
import * as tf from "@tensorflow/tfjs";
import { allowReplay } from "../backend/replay/trust.js";
import * as nn from "../nn/index.js";
import type { DecoderCache } from "./decoder-cache.js";

allowReplay(...Object.values(nn));

export interface DecoderStep {
  /** The module that `explain` asks. */
  owner: nn.Module;
  cache?: DecoderCache;
  /** The modules that `run` calls, by name. */
  parts: Record<string, nn.Module | nn.Module[]>;
  /** The tensors that `run` reads and that differ from one position to the next. */
  reads(position: number): (tf.Tensor | undefined)[];
  /** Runs the blocks, and frees its argument. */
  run(embedded: tf.Tensor): tf.Tensor;
}

export function runOrReplay(embedded: tf.Tensor, { owner, cache, parts, reads, run }: DecoderStep): tf.Tensor {
  if (!cache?.hasRoom || embedded.shape[1] !== 1) return run(embedded);
  const position = cache.length;
  const inputs = [embedded, ...reads(position)].filter((input) => input !== undefined);
  const results = cache.replayer.run({
    owner,
    roots: parts,
    inputs,
    position,
    compute: () => [run(tf.clone(embedded))],
  });
  if (!results) return run(embedded);
  cache.length = position + 1;
  return results[0] as tf.Tensor;
}
