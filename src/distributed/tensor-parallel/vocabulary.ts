/** An embedding and an output head whose ranks each hold a run of the vocabulary. Nothing is padded. */
import * as tf from "@tensorflow/tfjs";
import { checkIndices } from "../../backend/fused/ops.js";
import { storageOf, toStorage } from "../../backend/index.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import type { Embedding, Linear } from "../../nn/index.js";
import type { Communicator } from "../communication/communicator.js";
import { startOf, sum } from "../sizes.js";
import { shardedCrossEntropy } from "./cross-entropy.js";
import { LinearLayer, ParallelLayer } from "./linear.js";
import { gatherFeatures, sumOverRanks } from "./mappings.js";

export class VocabParallelEmbedding extends ParallelLayer<Embedding> {
  declare readonly embeddingDim: number;

  constructor(layer: Embedding, group: Communicator, sizes: readonly number[]) {
    super(layer, group, sizes);
  }

  get numEmbeddings(): number {
    return sum(this.sizes);
  }

  /** Each rank looks up the ids that it holds and gives zeros for the others. */
  forward(ids: tf.Tensor): tf.Tensor {
    // The plain layer explains what is wrong with these.
    if (ids.dtype !== "int32") return this.inner.forward(ids);
    checkIndices("Embedding id", ids, this.numEmbeddings);
    const { sizes, group } = this;
    const start = startOf(sizes, group.rank);
    const shifted = Int32Array.from(ids.dataSync(), (id) => id - start);
    const isHeld = Float32Array.from(shifted, (id) => Number(id >= 0 && id < sizes[group.rank]));
    const localIds = shifted.map((id, at) => id * isHeld[at]);
    return tf.tidy(() => {
      const rows = this.inner.forward(tf.tensor(localIds, ids.shape, "int32"));
      const masked = precisionPolicy.with(null, () => tf.mul(rows, tf.tensor(isHeld, [...ids.shape, 1])));
      return sumOverRanks(toStorage(masked, storageOf(rows)), group);
    });
  }
}

export class VocabParallelHead extends LinearLayer {
  constructor(layer: Linear, group: Communicator, sizes: readonly number[]) {
    super(layer, group, sizes);
    Object.assign(this, { outFeatures: sum(sizes) });
  }

  /** The logits of the whole vocabulary. */
  override forward(hidden: tf.Tensor): tf.Tensor {
    return tf.tidy(() => gatherFeatures(super.forward(hidden), this.group, this.sizes));
  }

  /** `fused.crossEntropy` of those logits, for which the ranks exchange only two numbers a token. */
  crossEntropy(hidden: tf.Tensor, labels: tf.Tensor, { ignoreIndex = -100 } = {}): tf.Scalar {
    const { group, sizes } = this;
    return tf.tidy(() => shardedCrossEntropy(super.forward(hidden), labels, { group, sizes, ignoreIndex }));
  }
}
