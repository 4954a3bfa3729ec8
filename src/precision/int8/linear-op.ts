/** A linear layer's three products in int8: the output, the input's gradient and the weight's gradient. */
import * as tf from "@tensorflow/tfjs";
import { differentiable } from "../../backend/engine-hook.js";
import { asMatrix, gradientStorage, sumRows } from "../../backend/fused/gradients.js";
import { int8Product, type Int8ProductAttrs } from "../../backend/fused/int8.js";
import { product } from "../../backend/fused/product.js";
import { isRecomputing } from "../../backend/recompute.js";
import { autocastState } from "../autocast.js";
import type { LinearCall } from "../fp8/linear-op.js";
import { reportInt8Cast, reportOutput } from "../fp8/statistics.js";
import type { Int8MixedPrecision } from "./recipe.js";

function multiply(
  isInt8: boolean,
  operands: { a: tf.Tensor; b: tf.Tensor; bias?: tf.Tensor },
  attrs: Int8ProductAttrs,
) {
  return isInt8 ? int8Product(operands, attrs) : product(operands, { ...attrs, precision: "bfloat16" });
}

/** Each product sums over another axis and so needs other scales. The input is therefore held as it is. */
export function int8Linear({ layer, x, weight, bias, inputAxis }: LinearCall, { options }: Int8MixedPrecision) {
  const { enabled, dtype } = autocastState.value;
  const isRepeated = isRecomputing();
  const isByOutput = inputAxis === 1;

  const forward = () => {
    const operands = { a: asMatrix(x), b: weight, bias };
    const attrs = { transposeB: isByOutput, output: enabled ? dtype : gradientStorage(x) };
    const rows = multiply(options.output, operands, attrs);
    if (options.output && !isRepeated) {
      reportInt8Cast(layer, "input", operands.a, 1);
      reportInt8Cast(layer, "weight", weight, inputAxis);
      reportOutput(layer, rows, () => multiply(false, operands, { ...attrs, output: "bfloat16" }));
    }
    return tf.reshape(rows, [...x.shape.slice(0, -1), rows.shape[1] as number]);
  };

  const backward = (given: tf.Tensor, [savedX, savedWeight]: tf.Tensor[]) => {
    const dy = asMatrix(given);
    if (options.gradInput || options.gradWeight) reportInt8Cast(layer, "gradOutput", dy, options.gradInput ? 1 : 0);
    return {
      x: () => {
        const attrs = { transposeB: !isByOutput, output: gradientStorage(savedX) };
        return tf.reshape(multiply(options.gradInput, { a: dy, b: savedWeight }, attrs), x.shape);
      },
      weight: () => {
        const [a, b] = isByOutput ? [dy, asMatrix(savedX)] : [asMatrix(savedX), dy];
        return multiply(options.gradWeight, { a, b }, { transposeA: true, output: "float32" });
      },
      bias: () => sumRows(dy),
    };
  };

  const saveAndRun = (save: (tensors: tf.Tensor[]) => void) => {
    save([x, weight]);
    return forward();
  };
  return differentiable(bias ? { x, weight, bias } : { x, weight }, saveAndRun, backward);
}
