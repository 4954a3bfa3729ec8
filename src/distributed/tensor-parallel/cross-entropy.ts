/** Cross-entropy of logits whose classes are shared out among ranks. */
import * as tf from "@tensorflow/tfjs";
import { differentiable, withoutGradients } from "../../backend/engine-hook.js";
import { asMatrix, gradientStorage } from "../../backend/fused/gradients.js";
import { checkIndices } from "../../backend/fused/ops.js";
import { toStorage } from "../../backend/index.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { scatterAdd } from "../../backend/stock-gradients.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import { startOf, sum } from "../sizes.js";

interface Classes {
  group: Communicator;
  /** How many each rank has. */
  sizes: readonly number[];
  ignoreIndex: number;
}

/** For each row: whether it counts, whether its label is on this rank, and where in the flat logits. */
function locateLabels(labels: tf.Tensor, { group, sizes, ignoreIndex }: Classes) {
  const [start, width] = [startOf(sizes, group.rank), sizes[group.rank]];
  const ids = labels.dataSync<"int32">();
  const counts = ids.map((id) => Number(id !== ignoreIndex));
  const isHeld = ids.map((id, row) => Number(counts[row] && id >= start && id < start + width));
  return { counts, isHeld, positions: ids.map((id, row) => row * width + (isHeld[row] ? id - start : 0)) };
}

/** Every rank's log-sum-exp and target logit for each row, as [ranks, 2, rows]. */
function exchangeRowSums(logits: tf.Tensor, positions: Int32Array, isHeld: Int32Array, group: Communicator) {
  const matrix = asMatrix(logits);
  // The largest probability is exp(largest logit - log-sum-exp), and softmax is one fused pass.
  const logSums = tf.sub(tf.max(matrix, 1), tf.log(tf.max(tf.softmax(matrix), 1)));
  const picked = tf.gather(tf.reshape(logits, [-1]), tf.tensor1d(positions, "int32")).dataSync<"float32">();
  const targets = tf.tensor1d(picked.map((logit, row) => (isHeld[row] ? logit : 0)));
  const sizes = new Array<number>(group.size).fill(2);
  return group.allGather(tf.stack([logSums, targets]), { sizes }).dataSync<"float32">();
}

/** The mean over the labels that count. Every rank gets the same loss, and the gradient of its own logits. */
export function shardedCrossEntropy(logits: tf.Tensor, labels: tf.Tensor, classes: Classes): tf.Scalar {
  const { group, sizes, ignoreIndex } = classes;
  if (labels.dtype !== "int32" || !tf.util.arraysEqual(labels.shape, logits.shape.slice(0, -1))) {
    throw new UsageError(
      `crossEntropy needs int32 labels [${logits.shape.slice(0, -1)}], but they are ${labels.dtype} [${labels.shape}].`,
    );
  }
  checkIndices("Label", labels, sum(sizes), ignoreIndex);
  const { counts, isHeld, positions } = locateLabels(labels, classes);
  const rows = labels.size;
  const exchanged = withoutGradients(() =>
    precisionPolicy.with(null, () => tf.tidy(() => exchangeRowSums(logits, positions, isHeld, group))),
  );

  /** The probability that this rank's classes have together, or 0 in a row that does not count. */
  const mass = new Float32Array(rows);
  let [total, counted] = [0, 0];
  for (let row = 0; row < rows; row++) {
    if (!counts[row]) continue;
    const logSums = sizes.map((_, rank) => exchanged[2 * rank * rows + row]);
    const target = sum(sizes.map((_, rank) => exchanged[(2 * rank + 1) * rows + row]));
    const largest = Math.max(...logSums);
    const logSum = largest + Math.log(sum(logSums.map((each) => Math.exp(each - largest))));
    mass[row] = Math.exp(logSums[group.rank] - logSum);
    total += logSum - target;
    counted++;
  }
  const weight = 1 / Math.max(counted, 1);

  const gradient = (dy: tf.Tensor, saved: tf.Tensor) => {
    const scale = dy.dataSync()[0] * weight;
    const rowScales = tf.tensor2d(
      Float32Array.from(mass, (share) => share * scale),
      [rows, 1],
    );
    const pulls = tf.tensor1d(Float32Array.from(isHeld, (held) => held * scale));
    const probabilities = tf.tidy(() => tf.mul(tf.softmax(asMatrix(saved)), rowScales));
    const targets = scatterAdd(pulls, tf.tensor1d(positions, "int32"), [saved.size], 0);
    const difference = tf.sub(tf.reshape(probabilities, saved.shape), tf.reshape(targets, saved.shape));
    return toStorage(difference, gradientStorage(saved));
  };
  return differentiable(
    { logits },
    (save) => (save([logits]), tf.scalar(total * weight)),
    (dy, [saved]) => ({ logits: () => precisionPolicy.with(null, () => gradient(dy, saved)) }),
  ) as tf.Scalar;
}
