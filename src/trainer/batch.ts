import * as tf from "@tensorflow/tfjs";

const IGNORED_LABEL = -100;
const MAX_DEPTH = 8;

/** The tensors in nested arrays, maps and objects. */
export function tensorsIn(value: unknown, depth = 0): tf.Tensor[] {
  if (typeof value !== "object" || value === null || depth > MAX_DEPTH || ArrayBuffer.isView(value)) return [];
  if (value instanceof tf.Tensor) return [value];
  const children = value instanceof Map ? [...value.values()] : Object.values(value);
  return children.flatMap((child) => tensorsIn(child, depth + 1));
}

/** Ids only grow, so any tensor with a larger one is made after this call. */
export function newestTensorId(): number {
  return tf.tidy(() => tf.scalar(0).id);
}

/** How much a batch counts in means: its int32 labels other than -100, or else its rows. */
export function weightOf(batch: unknown): number {
  const labels = (batch as { ys?: unknown } | null | undefined)?.ys;
  if (typeof labels === "object" && labels instanceof tf.Tensor && labels.dtype === "int32") {
    let counted = 0;
    for (const label of labels.dataSync()) if (label !== IGNORED_LABEL) counted++;
    return counted;
  }
  return tensorsIn(batch).find((tensor) => tensor.rank > 0)?.shape[0] ?? 1;
}

/** Splits a step's result, which is a loss or `{ loss, weight }`. */
export function readStepOutput(output: unknown): { loss?: tf.Tensor; weight?: number } {
  if (typeof output !== "object" || output === null) return {};
  const { loss, weight }: { loss?: unknown; weight?: number } = output instanceof tf.Tensor ? { loss: output } : output;
  return { loss: typeof loss === "object" && loss instanceof tf.Tensor ? loss : undefined, weight };
}
