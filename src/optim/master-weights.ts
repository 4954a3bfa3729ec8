import * as tf from "@tensorflow/tfjs";
import { storageOf, toStorage } from "../backend/index.js";

/**
 * Stores a 16-bit parameter as float32 from now on, and says whether it had to. A typical update is smaller than
 * the spacing of 16-bit values, so it would round away.
 */
export function makeMasterWeight(parameter: tf.Variable): boolean {
  if (parameter.dtype !== "float32" || !["bfloat16", "float16"].includes(storageOf(parameter))) return false;
  tf.tidy(() => parameter.assign(toStorage(parameter, "float32")));
  return true;
}
