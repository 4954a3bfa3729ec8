import * as tf from "@tensorflow/tfjs";
import { binary } from "./elementwise.js";
import { defineKernel, sizeOf, type Info } from "./kernel.js";
import { gather } from "./layout.js";
import { reduce } from "./reduce.js";

defineKernel("GatherNd", (run, { params, indices }) => {
  const [shape, count, sliceSize, strides] = tf.backend_util.prepareAndValidate(params, indices);
  if (count * sliceSize * strides.length === 0) return undefined;
  const offsets = binary(run, "Multiply", indices, run.integers(strides), "int32");
  const flat = reduce(run, "Sum", offsets, { axis: -1, keepDims: false }, "int32") as Info;
  const slices = run.share(params, [sizeOf(params.shape) / sliceSize, sliceSize]);
  try {
    return run.share(gather(run, slices, flat, 0), shape);
  } catch (error) {
    // The stock kernel names the index that is out of range.
    if (String(error).includes("GatherV2")) return undefined;
    throw error;
  }
});
