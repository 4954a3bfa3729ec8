import type * as tf from "@tensorflow/tfjs";
import { Module } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";
import { quantizedLinear } from "./linear-op.js";
import { QuantizedTensor } from "./quantized-tensor.js";

/** A linear layer whose weight is a quantized tensor. The weight never trains; gradients pass through to the input. */
export class QuantizedLinear extends Module {
  // A Linear becomes one of these in place, so there are no fields here that a Linear lacks.
  readonly inFeatures: number;
  readonly outFeatures: number;

  constructor(
    public weight: QuantizedTensor,
    public bias?: tf.Variable,
  ) {
    super();
    if (!(weight instanceof QuantizedTensor)) throw new UsageError("QuantizedLinear needs a QuantizedTensor.");
    [this.outFeatures, this.inFeatures] = weight.shape;
    if (bias && (bias.rank !== 1 || bias.size !== this.outFeatures)) {
      throw new UsageError(`QuantizedLinear: bias must have the shape [${this.outFeatures}], not [${bias.shape}].`);
    }
  }

  forward(x: tf.Tensor): tf.Tensor {
    return quantizedLinear(x, this.weight, this.bias);
  }
}
