import * as tf from "@tensorflow/tfjs";
import type { ElementType } from "../addon.js";
import { around, codeOf, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { transpose } from "./layout.js";

/** The tensor with the given axes last, or nothing if it has too many axes to transpose. */
function withAxesLast(run: Run, x: Info, axes: number[]): Info | undefined {
  return transpose(run, x, [...[...x.shape.keys()].filter((axis) => !axes.includes(axis)), ...axes]);
}

export function reduce(run: Run, op: string, x: Info, { axis, keepDims }: tf.SumAttrs, type?: ElementType) {
  const axes = [...new Set(tf.util.parseAxisParam(axis, x.shape))].sort((a, b) => a - b);
  const length = sizeOf(axes.map((reduced) => x.shape[reduced]));
  const [first = 0, last = -1] = [axes[0], axes.at(-1)];
  const isOneRun = around(x.shape, first, last)[1] === length;
  const source = isOneRun ? x : withAxesLast(run, x, axes);
  if (!source || length === 0) return undefined;
  const y = run.allocate(
    x.shape.flatMap((size, i) => (axes.includes(i) ? (keepDims ? [1] : []) : [size])),
    type,
  );
  const sizes = isOneRun ? around(x.shape, first, last) : ([sizeOf(y.shape), length, 1] as const);
  const [code, divisor] = op === "Mean" ? [codeOf("Sum"), length] : [codeOf(op), 1];
  run.addon.reduce(code, run.handle(source), run.handle(y), sizes[0], sizes[1], sizes[2], divisor);
  return y;
}

for (const op of ["Sum", "Max", "Min", "Prod"]) {
  defineKernel<tf.SumAttrs & Partial<tf.MaxAttrs>>(op, (run, { x }, attrs) => {
    if (x.dtype === "bool" || (x.dtype === "int32" && op === "Prod")) return undefined;
    const axes = { axis: attrs.axis ?? attrs.reductionIndices, keepDims: attrs.keepDims };
    return reduce(run, op, x, axes, x.dtype === "int32" ? "int32" : undefined);
  });
}

defineKernel<tf.MeanAttrs>("Mean", (run, { x }, attrs) =>
  reduce(run, "Mean", x.dtype === "float32" ? x : run.copied(x, "float32"), attrs),
);
defineKernel<tf.AllAttrs>("All", (run, { x }, attrs) => reduce(run, "Min", x, attrs, "bool"));
defineKernel<tf.AnyAttrs>("Any", (run, { x }, attrs) => reduce(run, "Max", x, attrs, "bool"));

for (const name of ["ArgMax", "ArgMin"]) {
  defineKernel<tf.ArgMaxAttrs>(name, (run, { x }, attrs) => {
    const [axis] = tf.util.parseAxisParam(attrs.axis, x.shape);
    const source = x.dtype === "float32" && x.shape[axis] > 0 ? withAxesLast(run, x, [axis]) : undefined;
    if (!source) return undefined;
    const y = run.allocate(x.shape.toSpliced(axis, 1), "int32");
    run.addon.argExtreme(run.handle(source), run.handle(y), sizeOf(y.shape), x.shape[axis], name === "ArgMax");
    return y;
  });
}

defineKernel<tf.SoftmaxAttrs>("Softmax", (run, { logits }, { dim }) => {
  const last = logits.shape.length - 1;
  if ((dim !== -1 && dim !== last) || !logits.shape[last]) return undefined;
  const y = run.allocate(logits.shape);
  run.addon.softmax(run.handle(logits), run.handle(y), logits.shape[last]);
  return y;
});

defineKernel("SumOfSquares", (run, { x }) => run.filled([], run.addon.sumOfSquares(run.handle(x)), "float32"));
