/** Replaces the gradients of tfjs 4.22 that are wrong, missing or very slow. */
import * as tf from "@tensorflow/tfjs";
import { isRecordingGradients, runKernel } from "./engine-hook.js";
import { declareTraits } from "./kernel-traits.js";
import { isNative } from "./storage.js";

declareTraits(["ScatterAdd"], { exempt: true });

type Gradient<Attrs> = (dy: tf.Tensor, saved: tf.Tensor[], attrs: Attrs) => Record<string, () => tf.Tensor> | undefined;

/** Where `gradient` returns nothing, the stock one applies. */
function replace<Attrs>(kernelName: string, gradient: Gradient<Attrs>): void {
  const stock = tf.getGradient(kernelName) ?? { saveAllInputs: true };
  const gradFunc: tf.GradFunc = (dy, saved, attrs) =>
    gradient(dy as tf.Tensor, saved, attrs as Attrs) ?? stock.gradFunc(dy, saved, attrs);
  tf.registerGradient({ ...stock, kernelName, gradFunc });
}

/** Sums over the axes along which a tensor of `shape` was broadcast. */
function unbroadcast(gradient: tf.Tensor, shape: number[]): tf.Tensor {
  const axes = tf.backend_util.getReductionAxes(shape, gradient.shape);
  return tf.reshape(axes.length > 0 ? tf.sum(gradient, axes) : gradient, shape);
}

// The stock gradient has the wrong shape for an operand that was broadcast.
replace<tf.BatchMatMulAttrs>("BatchMatMul", (dy, [a, b], { transposeA, transposeB }) => {
  const stacked = (x: tf.Tensor) => tf.reshape(x, [-1, x.shape[x.rank - 1]]);
  const isWeight = b.rank === 2 && a.rank > 2 && !transposeA && a.size > 0 && dy.size > 0;
  const forB = (left: tf.Tensor, gradient: tf.Tensor) =>
    transposeB ? tf.matMul(gradient, left, true, transposeA) : tf.matMul(left, gradient, !transposeA, false);
  return {
    a: () =>
      unbroadcast(transposeA ? tf.matMul(b, dy, transposeB, true) : tf.matMul(dy, b, false, !transposeB), a.shape),
    b: () => (isWeight ? forB(stacked(a), stacked(dy)) : unbroadcast(forB(a, dy), b.shape)),
  };
});

/** Adds the slices of `x` into zeros of `shape`, at `indices` along an axis. */
export function scatterAdd(x: tf.Tensor, indices: tf.Tensor, shape: number[], axis: number): tf.Tensor {
  if (isNative()) return runKernel("ScatterAdd", { x, indices }, { shape, axis });
  const [outer, inner] = [shape.slice(0, axis), shape.slice(axis + 1)].map(tf.util.sizeFromShape);
  const rows = tf.transpose(tf.reshape(x, [outer, indices.size, inner]), [1, 0, 2]);
  const sums = tf.scatterND(tf.reshape(indices, [indices.size, 1]), rows, [shape[axis], outer, inner]);
  return tf.reshape(tf.transpose(sums, [1, 0, 2]), shape);
}

// The stock gradient makes a pass over dy for each row of the table. A gradient of it needs the stock one's ops.
replace<tf.GatherV2Attrs>("GatherV2", (dy, [x, indices], { axis, batchDims }) => {
  if (batchDims || isRecordingGradients()) return undefined;
  return { x: () => scatterAdd(dy, indices, x.shape, tf.util.parseAxisParam(axis, x.shape)[0]) };
});

replace("Relu", (dy, [x]) =>
  isNative() && !isRecordingGradients() ? { x: () => runKernel("ReluGrad", { dy, x }) } : undefined,
);

// The stock gradients build a tensor of ones in JavaScript and multiply by it.
for (const kernelName of ["Sum", "Mean"]) {
  replace<tf.SumAttrs>(kernelName, (dy, [x], { axis }) => {
    if (x.size === 0 || isRecordingGradients()) return undefined;
    const axes = tf.util.parseAxisParam(axis, x.shape);
    const kept = tf.reshape(
      dy,
      x.shape.map((size, i) => (axes.includes(i) ? 1 : size)),
    );
    return { x: () => tf.broadcastTo(kernelName === "Mean" ? tf.div(kept, x.size / dy.size) : kept, x.shape) };
  });
}

// tfjs has no gradient for einsum. That of one operand is an einsum of dy with the others.
replace<tf.EinsumAttrs>("Einsum", (dy, operands, { equation }) => {
  const [left, result] = equation.replace(/\s/g, "").split("->");
  const terms = left.split(",");
  const forOperand = (index: number) => {
    const others = <T>(items: T[]) => items.toSpliced(index, 1);
    const letters = [...terms[index]];
    const isKnown = (letter: string) => [result, ...others(terms)].some((term) => term.includes(letter));
    const known = tf.einsum(
      `${[result, ...others(terms)]}->${letters.filter(isKnown).join("")}`,
      dy,
      ...others(operands),
    );
    const { shape } = operands[index];
    return tf.broadcastTo(
      tf.reshape(
        known,
        letters.map((letter, i) => (isKnown(letter) ? shape[i] : 1)),
      ),
      shape,
    );
  };
  return Object.fromEntries(operands.map((_, index) => [index, () => forOperand(index)]));
});

// These stock gradients forget that an operand may have been broadcast.
for (const kernelName of ["Maximum", "Minimum", "SquaredDifference"]) {
  const stock = tf.getGradient(kernelName).gradFunc;
  replace<tf.NamedAttrMap>(kernelName, (dy, saved, attrs) => {
    const { a, b } = stock(dy, saved, attrs);
    return { a: () => unbroadcast(a(), saved[0].shape), b: () => unbroadcast(b(), saved[1].shape) };
  });
}

// The stock gradient transposes its result, which is wrong for every axis but the last.
replace<tf.CumsumAttrs>("Cumsum", (dy, _, { axis, exclusive, reverse }) => ({
  x: () => tf.cumsum(dy, axis, exclusive, !reverse),
}));

// With a single output, the engine hands over dy alone and the stock gradient expects a list.
replace<tf.UnpackAttrs>("Unpack", (dy, _, { axis }) => ({ value: () => tf.stack([dy].flat(), axis) }));
