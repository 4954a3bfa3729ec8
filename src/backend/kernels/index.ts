import * as tf from "@tensorflow/tfjs";
import type { Addon } from "../addon.js";
import { NATIVE_BACKEND } from "../storage.js";
import "./add-rows.js";
import "./batch-norm.js";
import "./convolution.js";
import "./einsum.js";
import "./elementwise.js";
import { fallBack } from "./fallback.js";
import "./fused.js";
import "./gather-nd.js";
import "./head-loss.js";
import "./images.js";
import "./int8.js";
import { learnOperationCodes, nativeKernels } from "./kernel.js";
import "./layout.js";
import "./matmul.js";
import "./recurrent.js";
import "./reduce.js";
import "./sequences.js";
import "./stock-optimizers.js";
import "./volumes.js";
import "./windows.js";

/** These only count a reference, so the stock ones are as good as ours would be. */
const TOUCH_NO_VALUES = ["Identity", "Reshape", "ExpandDims"];

export function registerKernels(addon: Addon): void {
  learnOperationCodes(addon);
  const kernels = new Map<string, tf.KernelFunc>();
  for (const { kernelName, kernelFunc } of tf.getKernelsForBackend("cpu")) {
    kernels.set(kernelName, TOUCH_NO_VALUES.includes(kernelName) ? kernelFunc : (call) => fallBack(kernelName, call));
  }
  for (const [kernelName, kernelFunc] of new Map([...kernels, ...nativeKernels])) {
    // An extension that was imported first keeps its kernel.
    if (!tf.getKernel(kernelName, NATIVE_BACKEND))
      tf.registerKernel({ kernelName, kernelFunc, backendName: NATIVE_BACKEND });
  }
}
