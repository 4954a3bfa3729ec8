import { isHalf, type HalfStorage } from "../../backend/formats.js";
import type { Value } from "./value.js";

const MOVES = new Set(["Identity", "Reshape", "Transpose"]);

/**
 * The 16-bit storage that everything which can still read a float32 value would round it to, if there is one.
 * Storing it so halves its bytes and changes no result. Its gradient is then 16-bit, as it is without `compile`.
 */
export function narrowingOf(value: Value): HalfStorage | undefined {
  const precisions = new Set<string>();
  const views = new Set([value]);
  for (const view of views) {
    if (view.storage !== "float32" || !view.tensor.isDisposed) return undefined;
    for (const user of view.users) {
      if (MOVES.has(user.op?.target ?? "")) views.add(user);
      else precisions.add(user.op?.target === "BatchMatMul" ? user.storage : "float32");
    }
  }
  const [only] = precisions as Set<HalfStorage>;
  return precisions.size === 1 && isHalf(only) ? only : undefined;
}
