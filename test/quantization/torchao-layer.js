import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { loadSafetensors, nn } from "trencadis";

/** What torchao and PyTorch computed for one linear layer. */
export const referenceTensors = () =>
  loadSafetensors(fileURLToPath(new URL("../fixtures/quantization/torchao.safetensors", import.meta.url))).tensors;

export const linearFrom = ({ weight, bias }) =>
  new nn.Linear(40, 19, { weight: tf.variable(weight), bias: tf.variable(bias) });
