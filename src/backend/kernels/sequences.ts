/** Kernels that go along one axis. */
import * as tf from "@tensorflow/tfjs";
import { around, defineKernel, sizeOf } from "./kernel.js";
import { elementTypeOf } from "../native-backend.js";

for (const name of ["Cumsum", "Cumprod"]) {
  const isProduct = name === "Cumprod";
  defineKernel<tf.CumsumAttrs>(name, (run, { x }, { axis, exclusive, reverse }) => {
    const isFloat = x.dtype === "float32";
    const along = axis < 0 ? axis + x.shape.length : axis;
    // tfjs multiplies integers as doubles, which overflow in their own way.
    if (x.shape[along] === undefined || (isProduct && !isFloat)) return undefined;
    const source = run.converted(x, isFloat ? "float32" : "int32");
    const y = run.like(source);
    run.addon.accumulate(
      run.handle(source),
      run.handle(y),
      ...around(x.shape, along),
      isProduct,
      !!exclusive,
      !!reverse,
    );
    return isFloat ? run.converted(y, run.precision) : y;
  });
}

defineKernel<tf.TopKAttrs>("TopK", (run, { x }, { k, sorted }) => {
  const length = x.shape[x.shape.length - 1];
  // All the values, unsorted, keep their order in tfjs.
  if (!Number.isInteger(k) || (k === length && !sorted)) return undefined;
  const shape = x.shape.with(-1, k);
  const [values, indices] = [run.allocate(shape, elementTypeOf(x)), run.allocate(shape, "int32")];
  run.addon.topK(run.handle(x), run.handle(values), run.handle(indices), sizeOf(shape.slice(0, -1)), length, k);
  return [values, indices];
});
