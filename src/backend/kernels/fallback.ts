import * as tf from "@tensorflow/tfjs";
import { preventReplay } from "../fresh.js";
import type { NativeBackend } from "../native-backend.js";
import { explainOutOfMemory } from "../out-of-memory.js";

let times = new Map<string, number>();

/** Milliseconds spent in each stock JavaScript kernel since the last call. */
export function takeFallbackTimes(): Map<string, number> {
  const taken = times;
  times = new Map();
  return taken;
}

/** Runs the tfjs CPU kernel on widened copies of the inputs. */
export function fallBack(name: string, call: Parameters<tf.KernelFunc>[0]): ReturnType<tf.KernelFunc> {
  if (Object.keys(call.inputs).length > 0) preventReplay(`the kernel ${name} runs in JavaScript`);
  const start = performance.now();
  try {
    return (call.backend as NativeBackend).runStockKernel(() => tf.getKernel(name, "cpu").kernelFunc(call));
  } catch (error) {
    throw explainOutOfMemory(error);
  } finally {
    times.set(name, (times.get(name) ?? 0) + performance.now() - start);
  }
}
