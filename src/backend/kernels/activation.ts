import type * as tf from "@tensorflow/tfjs";
import { binary, unary } from "./elementwise.js";
import { codeOf, type Info, type Run } from "./kernel.js";

/** What tfjs's fused ops add to a product. */
export interface Fused {
  bias?: Info;
  preluActivationWeights?: Info;
  activation?: tf.backend_util.Activation;
  leakyreluAlpha?: number;
}

const PLAIN_ACTIVATIONS = { linear: "Identity", relu: "Relu", relu6: "Relu6", elu: "Elu", sigmoid: "Sigmoid" };

/** Adds the bias and applies the activation in passes of their own. */
export function finish(run: Run, product: Info, { bias, activation = "linear", ...rest }: Fused): Info {
  const y = bias ? binary(run, "Add", product, bias) : product;
  if (activation === "prelu") return binary(run, "Prelu", y, rest.preluActivationWeights as Info);
  if (activation === "leakyrelu") return unary(run, "LeakyRelu", y, undefined, rest.leakyreluAlpha ?? 0.2);
  return activation === "linear" ? y : unary(run, PLAIN_ACTIVATIONS[activation], y);
}

/** Gives `multiply` as much of the work as the GEMM's epilogue can do, and does the rest afterwards. */
export function withEpilogue(
  run: Run,
  width: number,
  fused: Fused,
  multiply: (activation: number, bias?: Info) => Info,
) {
  const { bias, activation = "linear" } = fused;
  const isRow = !bias || (bias.shape.at(-1) === width && bias.shape.slice(0, -1).every((size) => size === 1));
  if (!isRow) return finish(run, multiply(codeOf("Identity")), fused);
  if (activation !== "prelu" && activation !== "leakyrelu")
    return multiply(codeOf(PLAIN_ACTIVATIONS[activation]), bias);
  return finish(run, multiply(codeOf("Identity"), bias), { ...fused, bias: undefined });
}
