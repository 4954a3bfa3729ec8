import * as tf from "@tensorflow/tfjs";
import { TYPE_CODES, type ElementType } from "../addon.js";
import type { ProductAttrs } from "../fused/product.js";
import { withEpilogue, type Fused } from "./activation.js";
import { codeOf, defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { broadcastStrides } from "./strides.js";

interface Options extends Omit<ProductAttrs, "output"> {
  output?: ElementType;
  activation?: number;
  bias?: Info;
  rowScales?: Info;
  columnScales?: Info;
}

/** For each matrix of the result, which matrix of an operand it uses. */
function batchIndices(own: number[], full: number[]): number[] {
  const strides = broadcastStrides(own, full.length);
  const extend = (indices: number[], size: number, axis: number) =>
    indices.flatMap((index) => Array.from({ length: size }, (_, i) => index + i * strides[axis]));
  return full.reduce(extend, [0]);
}

export function multiply(run: Run, a: Info, b: Info, options: Options): Info {
  const { transposeA = false, transposeB = false, precision = run.precision } = options;
  const [m, k] = [a.shape.at(transposeA ? -1 : -2), a.shape.at(transposeA ? -2 : -1)] as number[];
  const [depth, n] = [b.shape.at(transposeB ? -1 : -2), b.shape.at(transposeB ? -2 : -1)] as number[];
  if (k !== depth || a.shape.length < 2 || b.shape.length < 2) {
    throw new Error(
      `Error in matMul: inner shapes (${k}) and (${depth}) of Tensors with shapes ${a.shape} and ${b.shape} ` +
        `and transposeA=${transposeA} and transposeB=${transposeB} must match.`,
    );
  }
  const [aBatch, bBatch] = [a.shape.slice(0, -2), b.shape.slice(0, -2)];
  const batch = bBatch.length === 0 ? aBatch : tf.backend_util.assertAndGetBroadcastShape(aBatch, bBatch);
  const y = run.allocate([...batch, m, n], options.output);
  // Many matrices times one are one tall matrix times it.
  const isTall = sizeOf(bBatch) === 1 && !transposeA;
  run.addon.matMul(
    run.handle(a),
    run.handle(b),
    run.handle(y),
    [isTall ? sizeOf(batch) * m : m, n, k],
    transposeA,
    transposeB,
    isTall ? [0] : batchIndices(aBatch, batch),
    isTall ? [0] : batchIndices(bBatch, batch),
    TYPE_CODES[precision],
    options.activation ?? codeOf("Identity"),
    run.handle(options.bias),
    options.scale ?? 1,
    run.handle(options.rowScales),
    run.handle(options.columnScales),
  );
  return y;
}

defineKernel<tf.BatchMatMulAttrs>("BatchMatMul", (run, { a, b }, attrs) =>
  a.dtype === "float32" ? multiply(run, a, b, attrs) : undefined,
);

defineKernel<tf.BatchMatMulAttrs & Fused>("_FusedMatMul", (run, { a, b, ...inputs }, attrs) => {
  if (a.dtype !== "float32") return undefined;
  const { transposeA, transposeB } = attrs;
  return withEpilogue(run, b.shape.at(transposeB ? -2 : -1) as number, { ...inputs, ...attrs }, (activation, bias) =>
    multiply(run, a, b, { transposeA, transposeB, activation, bias }),
  );
});

defineKernel<ProductAttrs>("Product", (run, { a, b, bias, rowScales, columnScales }, attrs) => {
  const { transposeA, transposeB, precision = "float32", scale, output } = attrs;
  return multiply(run, a, b, { transposeA, transposeB, precision, scale, output, bias, rowScales, columnScales });
});

defineKernel("Linear", (run, { x, weight, bias }) => {
  if (x.shape.length > 1) return multiply(run, x, weight, { transposeB: true, bias });
  const y = multiply(run, run.share(x, [1, x.shape[0]]), weight, { transposeB: true, bias });
  return run.share(y, [weight.shape[0]]);
});
