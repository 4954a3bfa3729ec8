import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../support/errors.js";
import { Module } from "./module.js";

/** A module with a `forward` method, a stock layer or model, or a function such as `tf.tanh`. */
export type Stage = (Module & { forward(x: tf.Tensor): tf.Tensor }) | tf.layers.Layer | ((x: tf.Tensor) => tf.Tensor);

function isStage(stage: unknown): boolean {
  return (
    typeof stage === "function" || stage instanceof tf.layers.Layer || (stage instanceof Module && "forward" in stage)
  );
}

function runStage(x: tf.Tensor, stage: Stage): tf.Tensor {
  if (typeof stage === "function") return stage(x);
  return stage instanceof Module ? stage.forward(x) : (stage.apply(x) as tf.Tensor);
}

/** Runs its stages in order. They are named "layers.0", "layers.1" and so on. */
export class Sequential extends Module {
  readonly layers: Stage[];

  constructor(...stages: (Stage | Stage[])[]) {
    super();
    this.layers = stages.flat();
    const wrong = this.layers.findIndex((stage) => !isStage(stage));
    if (wrong >= 0) {
      throw new UsageError(
        `Sequential: stage ${wrong} must be a module with a forward method, a tf.layers layer or a function.`,
      );
    }
    this.train();
  }

  forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => this.layers.reduce(runStage, x));
  }
}
