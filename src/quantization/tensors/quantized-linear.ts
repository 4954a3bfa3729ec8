import type * as tf from "@tensorflow/tfjs";
import { allowReplay } from "../../backend/index.js";
import { changeLayer, isChangedTo } from "../../nn/changes.js";
import { Linear, type LinearOptions, type Module } from "../../nn/index.js";
import { declareLinear } from "../../nn/linear-layers.js";
import { withoutWeights } from "../../nn/placeholders.js";
import { constantParameter } from "../../nn/variables.js";
import { UsageError } from "../../support/errors.js";
import { quantizedLinear } from "./linear-op.js";
import { QuantizedTensor } from "./quantized-tensor.js";

interface AnyLinear extends Module, Pick<Linear, "inFeatures" | "outFeatures" | "bias"> {
  forward(x: tf.Tensor): tf.Tensor;
}

/** `Linear`, with the type of its weight left open. */
const LinearBase: new (inFeatures: number, outFeatures: number, options: LinearOptions) => AnyLinear = Linear;

/**
 * A linear layer whose weight is a quantized tensor. The weight never trains; gradients pass through to the input.
 * A module that `quantize` has changed is an instance too.
 */
export class QuantizedLinear extends LinearBase {
  declare weight: QuantizedTensor;

  static override [Symbol.hasInstance](value: unknown): boolean {
    return isChangedTo(this, value);
  }

  constructor(weight: QuantizedTensor, bias?: tf.Variable) {
    if (!(weight instanceof QuantizedTensor)) throw new UsageError("QuantizedLinear needs a QuantizedTensor.");
    const [outputs, inputs] = weight.shape;
    if (bias && (bias.rank !== 1 || bias.size !== outputs)) {
      throw new UsageError(`QuantizedLinear: bias must have the shape [${outputs}], not [${bias.shape}].`);
    }
    super(inputs, outputs, { weight: withoutWeights(() => constantParameter(weight.shape, 0)), bias });
    this.weight = weight;
    changeLayer(this, { kind: "quantized", type: new.target });
  }

  override forward(x: tf.Tensor): tf.Tensor {
    // Merging an adapter leaves a plain weight.
    return this.weight instanceof QuantizedTensor ? quantizedLinear(x, this.weight, this.bias) : super.forward(x);
  }
}
declareLinear(QuantizedLinear, "weight");
allowReplay(QuantizedLinear);
