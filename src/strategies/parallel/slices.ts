import * as tf from "@tensorflow/tfjs";
import { evenSizes, type Group, type ShardLayout, startOf } from "../../distributed/index.js";

/** ZeRO's cut of a tensor: it is flattened, and each rank takes an even share. */
export function sliceLayout(group: Group, shape: number[]): ShardLayout & { sizes: number[] } {
  const sizes = evenSizes(tf.util.sizeFromShape(shape), group.size);
  const start = startOf(sizes, group.rank);
  return {
    sizes,
    gather: (slice) => tf.tidy(() => tf.reshape(group.allGather(slice, { sizes }), shape)),
    take: (whole) => tf.tidy(() => tf.slice(tf.reshape(whole, [whole.size]), start, sizes[group.rank])),
  };
}

/** A part of a part, as when ZeRO slices what tensor parallelism has split. */
export function nestLayouts(outer?: ShardLayout, inner?: ShardLayout): ShardLayout | undefined {
  if (!outer || !inner) return outer ?? inner;
  return {
    gather: (part) => tf.tidy(() => outer.gather(inner.gather(part))),
    take: (whole) => tf.tidy(() => inner.take(outer.take(whole))),
  };
}
