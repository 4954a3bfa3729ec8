import * as tf from "@tensorflow/tfjs";
import { fused } from "../../backend/index.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { Value } from "../lazy/value.js";
import { beforeReshapes, inputsOf, isNear, plain, sameShape, scaled, withShape } from "./algebra.js";

/** Swaps tokens and heads. */
const BY_HEAD = [0, 2, 1, 3];
/** A score this low has no weight after the softmax. A milder mask such as -1e4 might leave some. */
const MASKED = -1e9;

/** A product's operand: `source` with its axes in the order of `perm`. */
interface Operand {
  source: Value;
  perm: number[];
}

function operandOf(value: Value, swapsLastAxes: unknown): Operand {
  let perm = value.shape.map((_, axis) => axis);
  if (swapsLastAxes) perm = [...perm.slice(0, -2), ...perm.slice(-2).reverse()];
  let source = plain(value);
  while (source.op?.target === "Transpose" && source.users.size === 1) {
    const inner = source.op.attrs.perm as number[];
    perm = perm.map((axis) => inner[axis]);
    source = plain(source.op.inputs[0]);
  }
  return { source, perm };
}

const shapeOf = ({ source, perm }: Operand) => perm.map((axis) => source.shape[axis]);
const permuted = (x: tf.Tensor, perm: number[]) => (perm.every((axis, i) => axis === i) ? x : tf.transpose(x, perm));

/** The value behind the tiling and the leading axes that broadcasting adds. */
function beforeBroadcast(value: Value): Value {
  const addsAxes = (from: Value, to: Value) =>
    sameShape([...Array<number>(Math.max(to.shape.length - from.shape.length, 0)).fill(1), ...from.shape], to.shape);
  const source = beforeReshapes(value, addsAxes);
  const [tiled] = inputsOf(source, "Tile");
  const repeatsOnlyOnes = tiled?.shape.every((size, axis) => size === 1 || size === source.shape[axis]);
  return tiled && repeatsOnlyOnes ? beforeBroadcast(tiled) : source;
}

/** Whether every matrix of a mask hides just the keys that come after each query. */
function isCausal(mask: tf.Tensor, [queries, keys]: number[], fits: (entry: number, isHidden: boolean) => boolean) {
  if (keys < queries || !sameShape(mask.shape.slice(-2), [queries, keys])) return false;
  const entries = mask.dataSync();
  for (let row = 0, at = 0; at < entries.length; row++) {
    const lastSeen = (row % queries) + keys - queries;
    for (let key = 0; key < keys; key++) if (!fits(entries[at++], key > lastSeen)) return false;
  }
  return true;
}

interface Scores {
  scores: Value;
  constants: Value[];
  /** Absent without a mask. */
  isCausal?(constants: tf.Tensor[], extent: number[]): boolean;
}

/** The ways to read what goes into the softmax. */
function readingsOf(logits: Value): Scores[] {
  const [a, b, c] = logits.op?.inputs ?? [];
  const added = (scores: Value, mask: Value, sign: number): Scores => ({
    scores,
    constants: [beforeBroadcast(mask)],
    isCausal: ([data], extent) => isCausal(data, extent, (x, isHidden) => (isHidden ? sign * x <= MASKED : x === 0)),
  });
  const selected = (scores: Value, filler: Value, hides: number): Scores => ({
    scores,
    constants: [beforeBroadcast(a), beforeBroadcast(filler)],
    isCausal: ([condition, fill], extent) =>
      isCausal(condition, extent, (x, isHidden) => (x === hides) === isHidden) &&
      fill.dataSync().every((x: number) => x <= MASKED),
  });
  if (logits.op?.target === "Add") return [added(a, b, 1), added(b, a, 1)];
  if (logits.op?.target === "Sub") return [added(a, b, -1)];
  if (logits.op?.target === "Select") return [selected(b, c, 0), selected(c, b, 1)];
  return [{ scores: logits, constants: [] }];
}

function fuse(root: Value, mixed: Value, reading: Scores, logits: Value): Fusion | undefined {
  const { scale: outerScale, value: product } = scaled(reading.scores);
  const [left, right] = inputsOf(product, "BatchMatMul");
  if (!left || !right || !product.op || !mixed.op || !sameShape(product.shape, logits.shape)) return undefined;
  const { scale: innerScale, value: queries } = left.users.size === 1 ? scaled(left) : { scale: 1, value: left };
  const operands = [
    operandOf(queries, product.op.attrs.transposeA),
    operandOf(right, !product.op.attrs.transposeB),
    operandOf(mixed.op.inputs[1], mixed.op.attrs.transposeB),
  ];
  const [qShape, kShape, vShape] = operands.map(shapeOf);
  if (!sameShape(kShape, vShape) || !sameShape(qShape.with(-2, 0), kShape.with(-2, 0))) return undefined;

  // The kernel takes [batch, tokens, heads, width]. Operands that were never in that order count as one head each.
  const hasHeads = operands.every(({ perm }) => sameShape(perm, BY_HEAD));
  if (root !== mixed && !hasHeads) return undefined;
  const width = qShape[qShape.length - 1];
  const correction = outerScale * innerScale * Math.sqrt(width);
  const { constants } = reading;
  const run: Fusion["run"] = (dataOf) => {
    if (reading.isCausal?.(constants.map(dataOf), logits.shape.slice(-2)) === false) return undefined;
    const [q, k, v] = operands.map(({ source, perm }) => {
      if (hasHeads) return dataOf(source);
      const x = permuted(dataOf(source), perm);
      return tf.reshape(x, [-1, x.shape[x.rank - 2], 1, width]);
    });
    const y = fused.attention(isNear(correction, 1) ? q : tf.mul(q, correction), k, v, { causal: !!reading.isCausal });
    return hasHeads && root === mixed ? tf.transpose(y, BY_HEAD) : withShape(y, root.shape);
  };
  return { name: "attention", inputs: operands.map(({ source }) => source), constants, run };
}

/** `softmax(q · kᵀ · scale + causal mask) · v`, with the transposes around it. */
export const attention: Rule = (root) => {
  const mergesHeads = root.op?.target === "Transpose" && sameShape(root.op.attrs.perm as number[], BY_HEAD);
  const mixed = root.op && mergesHeads ? plain(root.op.inputs[0]) : root;
  const [weights] = inputsOf(mixed, "BatchMatMul");
  const [logits] = inputsOf(weights && plain(weights), "Softmax");
  if (!logits || mixed.op?.attrs.transposeA) return undefined;
  for (const reading of readingsOf(plain(logits))) {
    const fusion = fuse(root, mixed, reading, logits);
    if (fusion) return fusion;
  }
  return undefined;
};
