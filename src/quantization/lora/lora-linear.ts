import * as tf from "@tensorflow/tfjs";
import { fused, toStorage, type Storage } from "../../backend/index.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { Module, type Linear } from "../../nn/index.js";
import { constantParameter, uniformParameter } from "../../nn/variables.js";
import { QuantizedLinear } from "../tensors/quantized-linear.js";

export interface AdapterSettings {
  rank: number;
  alpha: number;
  dropout: number;
}

/** `base(x) + (alpha / rank) · x Aᵀ Bᵀ`. B starts at zero, so a new adapter changes nothing. */
export class LoraLinear extends Module {
  lora_A: tf.Variable;
  lora_B: tf.Variable;
  readonly inFeatures: number;
  readonly outFeatures: number;
  readonly #scaling: number;
  readonly #dropout: number;

  constructor(
    public base_layer: Linear | QuantizedLinear,
    { rank, alpha, dropout }: AdapterSettings,
  ) {
    super();
    this.inFeatures = base_layer.inFeatures;
    this.outFeatures = base_layer.outFeatures;
    this.lora_A = uniformParameter([rank, this.inFeatures], 1 / Math.sqrt(this.inFeatures));
    this.lora_B = constantParameter([this.outFeatures, rank], 0);
    this.#scaling = alpha / rank;
    this.#dropout = dropout;
  }

  forward(x: tf.Tensor): tf.Tensor {
    return tf.tidy(() => {
      const base = this.base_layer.forward(x);
      const kept = this.training && this.#dropout > 0 ? tf.dropout(x, this.#dropout) : x;
      const narrow = tf.mul(fused.linear(kept, this.lora_A), this.#scaling);
      return tf.add(base, fused.linear(narrow, this.lora_B));
    });
  }

  /** The one weight that does the work of the base and the adapter, summed in float32 and then rounded. */
  mergedWeight(storage: Storage): tf.Tensor {
    const { base_layer: base } = this;
    const merge = () => {
      const weight = base instanceof QuantizedLinear ? base.weight.dequantize() : base.weight;
      return toStorage(tf.add(weight, tf.matMul(tf.mul(this.lora_B, this.#scaling), this.lora_A)), storage);
    };
    return tf.tidy(() => precisionPolicy.with(null, merge));
  }
}
