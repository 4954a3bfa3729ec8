import * as tf from "@tensorflow/tfjs";

/** Each batch as plain arrays. */
export async function readBatches(batches) {
  const read = [];
  for await (const batch of batches) {
    read.push(Object.fromEntries(Object.entries(batch).map(([name, tensor]) => [name, tensor.arraySync()])));
    tf.dispose(batch);
  }
  return read;
}

/** One field of every sample, in order. */
export const readField = async (batches, field) => (await readBatches(batches)).flatMap((batch) => batch[field]);
