/** An einsum of two tensors is one batched matrix product, with transposes around it where the axes need them. */
import * as tf from "@tensorflow/tfjs";
import { binary } from "./elementwise.js";
import { defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { transpose } from "./layout.js";
import { multiply } from "./matmul.js";
import { reduce } from "./reduce.js";
import { MAX_RANK } from "./strides.js";

/** A tensor with a number for each axis. Equal numbers are the same letter of the equation. */
interface Term {
  tensor: Info;
  axes: number[];
}

const among = (axes: number[], others: number[]) => axes.filter((axis) => others.includes(axis));
const without = (axes: number[], others: number[]) => axes.filter((axis) => !others.includes(axis));
const sizesOf = ({ tensor, axes }: Term, some: number[]) => some.map((axis) => tensor.shape[axes.indexOf(axis)]);

function arranged(run: Run, { tensor, axes }: Term, order: number[]): Info {
  const perm = order.map((axis) => axes.indexOf(axis));
  return transpose(run, tensor, perm) as Info;
}

function summedDownTo(run: Run, term: Term, kept: number[]): Term {
  const axis = without(term.axes, kept).map((each) => term.axes.indexOf(each));
  if (axis.length === 0) return term;
  return {
    tensor: reduce(run, "Sum", term.tensor, { axis, keepDims: false }, "float32") as Info,
    axes: among(term.axes, kept),
  };
}

/** `[batch, free, summed]`, or the transpose of that where it spares a copy or makes the copy's runs longer. */
function asMatrices(run: Run, term: Term, batch: number[], summed: number[]) {
  const free = without(term.axes, [...batch, ...summed]);
  const endsInFree = free.includes(term.axes[term.axes.length - 1]);
  const groups = endsInFree ? [batch, summed, free] : [batch, free, summed];
  const shape = groups.map((group) => sizeOf(sizesOf(term, group)));
  return { matrices: run.share(arranged(run, term, groups.flat()), shape), free, endsInFree };
}

function contract(run: Run, left: Term, right: Term, output: number[]): Term {
  const batch = among(among(output, left.axes), right.axes);
  const summed = without(among(left.axes, right.axes), batch);
  const [a, b] = [left, right].map((term) => asMatrices(run, term, batch, summed));
  const [count, m, n] = [sizesOf(left, batch), sizesOf(left, a.free), sizesOf(right, b.free)];
  let product: Info;
  if (summed.length === 0) {
    const [column, row] = [
      run.share(a.matrices, [sizeOf(count), sizeOf(m), 1]),
      run.share(b.matrices, [sizeOf(count), 1, sizeOf(n)]),
    ];
    product = binary(run, "Multiply", column, row);
  } else if (a.free.length + b.free.length === 0) {
    // Many dot products, each too small for a matrix product.
    product = reduce(run, "Sum", binary(run, "Multiply", a.matrices, b.matrices, "float32"), {
      axis: 2,
      keepDims: false,
    }) as Info;
  } else {
    product = multiply(run, a.matrices, b.matrices, { transposeA: a.endsInFree, transposeB: !b.endsInFree });
  }
  return { tensor: run.share(product, [...count, ...m, ...n]), axes: [...batch, ...a.free, ...b.free] };
}

defineKernel<tf.EinsumAttrs, Info[]>("Einsum", (run, tensors, { equation }) => {
  const { allDims, summedDims, idDims } = tf.backend_util.decodeEinsumEquation(equation, tensors.length);
  tf.backend_util.checkEinsumDimSizes(allDims.length, idDims, tensors as tf.Tensor[]);
  const output = without([...allDims.keys()], summedDims);
  const suits = ({ dtype, shape }: Info, i: number) =>
    dtype === "float32" && shape.length === idDims[i].length && shape.length <= MAX_RANK && sizeOf(shape) > 0;
  if (!tensors.every(suits) || output.length > MAX_RANK) return undefined;

  const terms = tensors.map((tensor, i) =>
    summedDownTo(run, { tensor, axes: idDims[i] }, [...output, ...(idDims[1 - i] ?? [])]),
  );
  // The product's last axis is the right operand's, so the result often needs no transpose.
  const last = output[output.length - 1];
  if (terms.length === 2 && !terms[1].axes.includes(last)) terms.reverse();
  const result = terms.length === 2 ? contract(run, terms[0], terms[1], output) : terms[0];
  return run.converted(arranged(run, result, output), run.precision);
});
