import { tensorsIn } from "./batch.js";

/**
 * A stand-in for `batch` that notes which of its parts are read, apart from the inputs and labels. `unread` then names
 * those that hold tensors and were left alone, such as sample weights that a loss knows nothing of.
 */
export function watchBatchParts(batch: unknown): { batch: unknown; unread(): string[] } {
  const isList = Array.isArray(batch);
  const usual = isList ? ["0", "1"] : ["xs", "ys"];
  const parts = isList || batch?.constructor === Object ? Object.entries(batch as object) : [];
  const extra = parts.filter(([key, part]) => !usual.includes(key) && tensorsIn(part).length > 0);
  if (extra.length === 0) return { batch, unread: () => [] };
  const unread = new Set(extra.map(([key]) => key));
  const get = (target: object, key: string | symbol): unknown => {
    unread.delete(key as string);
    return Reflect.get(target, key);
  };
  return {
    batch: new Proxy(batch as object, { get }),
    unread: () => [...unread].map((key) => (isList ? `batch[${key}]` : `batch.${key}`)),
  };
}
