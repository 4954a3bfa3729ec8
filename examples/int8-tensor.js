// A quantized tensor type of your own, written against the public API: int8 weights with a scale for each row.
import { mkdtempSync, realpathSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import {
  conformanceSuite,
  fused,
  loadQuantized,
  memoryStats,
  nn,
  quantize,
  QuantizedTensor,
  registerQuantizedTensor,
  saveQuantized,
  storageOf,
  toStorage,
} from "trencadis";

// Saving, loading and slicing follow from these declarations.
export class Int8Tensor extends QuantizedTensor {
  static typeName = "example.int8";
  static dataFields = { data: ["int8"], scale: ["float32"] };
  static attributeFields = z.strictObject({ limit: z.int().min(1).max(127) });
}

Int8Tensor.implement("dequantize", {
  reference: ({ fields }) => tf.mul(fields.data, fields.scale),
});

Int8Tensor.implement("linear", {
  reference: (weight, x, bias) => fused.linear(x, weight.dequantize(), bias),
  // The engine multiplies by the bytes as they are, so no float32 copy of the weight is made.
  native({ fields }, x, bias) {
    const product = fused.linear(x, fields.data);
    const scaled = tf.mul(product, tf.reshape(fields.scale, [-1]));
    return toStorage(bias ? tf.add(scaled, bias) : scaled, storageOf(product));
  },
});

registerQuantizedTensor(Int8Tensor);

export class Int8WeightOnlyConfig {
  /** The largest stored magnitude. */
  constructor({ limit = 127 } = {}) {
    this.limit = limit;
  }

  quantizeWeight(weight) {
    const { limit } = this;
    const scale = tf.maximum(tf.div(tf.max(tf.abs(weight), 1, true), limit), 1e-30);
    return new Int8Tensor(weight.shape, { data: toStorage(tf.div(weight, scale), "int8"), scale }, { limit });
  }
}

function demonstrate() {
  for (const { name, run } of conformanceSuite(new Int8WeightOnlyConfig(), { minDb: 38 })) {
    run();
    console.log(`passed: ${name}`);
  }

  const build = () => new nn.Sequential(new nn.Linear(256, 512), new nn.ReLU(), new nn.Linear(512, 256));
  const model = build();
  const before = memoryStats().InUse;
  quantize(model, new Int8WeightOnlyConfig());
  console.log(`memory: ${before} bytes in float32, ${memoryStats().InUse} in int8`);

  const folder = mkdtempSync(join(tmpdir(), "int8-"));
  saveQuantized(model, join(folder, "model.safetensors"));
  const reloaded = loadQuantized(build(), join(folder, "model.safetensors"));
  rmSync(folder, { recursive: true });
  const x = tf.randomNormal([4, 256]);
  const difference = tf.max(tf.abs(tf.sub(reloaded.forward(x), model.forward(x))));
  console.log(`largest difference after reloading: ${difference.dataSync()[0]}`);
}

if (process.argv[1] && realpathSync(process.argv[1]) === fileURLToPath(import.meta.url)) demonstrate();
