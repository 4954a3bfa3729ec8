import type * as tf from "@tensorflow/tfjs";

export const IGNORED_LABEL = -100;

/** The first id that is neither from 0 up to `limit` nor `ignored`. */
export function findOutOfRange(ids: tf.Tensor, limit: number, ignored?: number): number | undefined {
  return ids.dataSync().find((id: number) => (id < 0 || id >= limit) && id !== ignored);
}

/** A mean over no labels is NaN, so such a batch is skipped. */
export const hasCountedLabel = (labels: tf.Tensor): boolean =>
  labels.dataSync().some((id: number) => id !== IGNORED_LABEL);
