/** Cross-entropy of logits whose classes are shared out among ranks. */
import * as tf from "@tensorflow/tfjs";
import { differentiable, withoutGradients } from "../../backend/engine-hook.js";
import { checkIndices } from "../../backend/fused/ops.js";
import { NO_COLUMN, rowLogSumExp, shardLossGradient } from "../../backend/fused/shard-loss.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import { startOf, sum } from "../sizes.js";

interface Classes {
  group: Communicator;
  /** How many each rank has. */
  sizes: readonly number[];
  ignoreIndex: number;
}

/** For each row: whether it counts, and the column of its label among this rank's logits. */
function locateLabels(labels: tf.Tensor, { group, sizes, ignoreIndex }: Classes) {
  const [start, width] = [startOf(sizes, group.rank), sizes[group.rank]];
  const ids = labels.dataSync<"int32">();
  const counts = ids.map((id) => Number(id !== ignoreIndex));
  const columns = ids.map((id, row) => (counts[row] && id >= start && id < start + width ? id - start : NO_COLUMN));
  return { counts, columns };
}

/** Every rank's log-sum-exp and target logit for each row, as [ranks, 2, rows]. */
function exchangeRowSums(logits: tf.Tensor, columns: Int32Array, group: Communicator) {
  const width = logits.shape[logits.rank - 1];
  const positions = columns.map((column, row) => row * width + Math.max(column, 0));
  const picked = tf.gather(tf.reshape(logits, [-1]), tf.tensor1d(positions, "int32")).dataSync<"float32">();
  const targets = tf.tensor1d(picked.map((logit, row) => (columns[row] === NO_COLUMN ? 0 : logit)));
  const sizes = new Array<number>(group.size).fill(2);
  return group.allGather(tf.stack([rowLogSumExp(logits), targets]), { sizes }).dataSync<"float32">();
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
  const { counts, columns } = locateLabels(labels, classes);
  const rows = labels.size;
  const exchanged = withoutGradients(() =>
    precisionPolicy.with(null, () => tf.tidy(() => exchangeRowSums(logits, columns, group))),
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

  const gradient = (dy: tf.Tensor, saved: tf.Tensor) =>
    shardLossGradient(saved, tf.tensor1d(columns, "int32"), tf.tensor1d(mass), dy.dataSync()[0] * weight);
  return differentiable(
    { logits },
    (save) => (save([logits]), tf.scalar(total * weight)),
    (dy, [saved]) => ({ logits: () => precisionPolicy.with(null, () => gradient(dy, saved)) }),
  ) as tf.Scalar;
}
