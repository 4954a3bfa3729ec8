// Plain ops as modules, so that a calibration can measure and quantize them by name.
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import { Module } from "./module.js";

/** `a · b` over the last two axes. */
export class Matmul extends Module {
  forward(a: tf.Tensor, b: tf.Tensor): tf.Tensor {
    return tf.matMul(a, b);
  }
}

export class Softmax extends Module {
  constructor(readonly axis = -1) {
    super();
    if (!Number.isInteger(axis))
      throw new UsageError(`Softmax: axis must be a whole number, not ${JSON.stringify(axis)}.`);
  }

  forward(x: tf.Tensor): tf.Tensor {
    const [axis] = tf.util.parseAxisParam(this.axis, x.shape);
    const last = x.rank - 1;
    if (axis === last) return tf.softmax(x);
    // TensorFlow.js has softmax only along the last axis.
    const swap = [...x.shape.keys()].with(axis, last).with(last, axis);
    return tf.tidy(() => tf.transpose(tf.softmax(tf.transpose(x, swap)), swap));
  }
}
