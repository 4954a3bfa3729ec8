/** What every quantized tensor type must do, as plain functions that any test runner can call. */
import assert from "node:assert/strict";
import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { storageOf, toStorage } from "../../backend/index.js";
import { removeFolder } from "../../io/remove.js";
import { Linear } from "../../nn/index.js";
import { autocast } from "../../precision/index.js";
import { parseOptions } from "../../support/options.js";
import { checkConfig, type QuantizationConfig } from "./configs.js";
import { loadQuantized, saveQuantized } from "./files.js";
import { quantizedLinear } from "./linear-op.js";
import { QuantizedLinear } from "./quantized-linear.js";
import { buildQuantized, type QuantizedTensor } from "./quantized-tensor.js";

const conformanceOptions = z.strictObject({
  /** The weight under test. Half of each size must be a place where the type can be sliced. */
  shape: z.tuple([z.int().positive().multipleOf(2), z.int().positive().multipleOf(2)]).default([48, 128]),
  /** The least signal-to-noise ratio against the unquantized weight. */
  minDb: z.number().default(25),
});

export interface ConformanceCheck {
  name: string;
  /** Throws if the type fails the check. */
  run(): void;
}

interface Subject {
  original: tf.Tensor;
  weight: QuantizedTensor;
  x: tf.Tensor;
  bias: tf.Tensor;
  minDb: number;
  /** Disposed when the check ends. */
  own<T extends { dispose(): void }>(thing: T): T;
  quantized(weight: tf.Tensor): QuantizedTensor;
}

/** Two float32 computations of one thing agree at least this well. */
const SAME_DB = 100;

const normal = (shape: number[], seed: number) => tf.randomNormal(shape, 0, 1, "float32", seed);

function assertClose(what: string, actual: tf.Tensor, expected: tf.Tensor, minDb: number): void {
  assert.deepEqual(actual.shape, expected.shape, `${what} has the shape [${actual.shape}], not [${expected.shape}]`);
  const energy = (x: tf.Tensor) => tf.sum(tf.square(x)).dataSync()[0];
  const noise = energy(tf.sub(actual, expected));
  const db = noise === 0 ? Infinity : 10 * Math.log10(energy(expected) / noise);
  assert.ok(db >= minDb, `${what} has a signal-to-noise ratio of ${db.toFixed(1)} dB, below ${minDb} dB`);
}

const plainLinear = (x: tf.Tensor, weight: tf.Tensor) =>
  tf.reshape(
    tf.matMul(tf.reshape(x, [-1, x.shape[x.rank - 1]]), weight, false, true),
    x.shape.with(-1, weight.shape[0]),
  );

const CHECKS: Record<string, (subject: Subject) => void> = {
  "takes less memory than bfloat16"({ weight, original }) {
    assert.ok(weight.bytes < 2 * original.size, `${original.size} values take ${weight.bytes} bytes`);
  },

  "dequantizes to nearly the original, from float32 and from bfloat16"({ weight, original, minDb, quantized }) {
    assertClose("the dequantized weight", weight.dequantize(), original, minDb);
    assertClose("the dequantized weight", quantized(toStorage(original, "bfloat16")).dequantize(), original, minDb);
  },

  "keeps a weight of zeros, and an input of zeros, at zero"({ weight, original, x, quantized }) {
    const zeros = tf.zerosLike(plainLinear(x, original));
    assertClose("the output of a zero weight", quantizedLinear(x, quantized(tf.zerosLike(original))), zeros, SAME_DB);
    assertClose("the output for a zero input", quantizedLinear(tf.zerosLike(x), weight), zeros, SAME_DB);
  },

  "multiplies inputs of any rank, and adds the bias"({ weight, original, bias, minDb }) {
    for (const leading of [[], [1], [33], [2, 5]]) {
      const x = normal([...leading, weight.shape[1]], 4);
      const y = quantizedLinear(x, weight);
      assertClose(`the output for [${x.shape}]`, y, plainLinear(x, original), minDb);
      assertClose(
        `the output for [${x.shape}] with a bias`,
        quantizedLinear(x, weight, bias),
        tf.add(y, bias),
        SAME_DB,
      );
    }
  },

  "gives the same results with native and reference kernels"({ weight, x, bias }) {
    const [automatic, reference] = (["auto", "reference"] as const).map((preference) => {
      weight.kernelPreference = preference;
      return { values: weight.dequantize(), output: quantizedLinear(x, weight, bias) };
    });
    assertClose("the native dequantize", automatic.values, reference.values, SAME_DB);
    assertClose("the native linear", automatic.output, reference.output, SAME_DB);
  },

  "follows autocast"({ weight, original, x, minDb }) {
    const y = autocast({ dtype: "bfloat16" }, () => quantizedLinear(x, weight));
    assert.equal(storageOf(y), "bfloat16", `the output under autocast is stored as ${storageOf(y)}`);
    assertClose("the output under autocast", y, plainLinear(x, original), Math.min(minDb, 40));
  },

  "passes gradients to its input and its bias"({ weight, x, bias }) {
    const values = weight.dequantize();
    const dy = normal(x.shape.with(-1, weight.shape[0]), 5);
    const expected = tf.grads((input, shift) => tf.add(plainLinear(input, values), shift))([x, bias], dy);
    for (const preference of ["auto", "reference"] as const) {
      weight.kernelPreference = preference;
      const actual = tf.grads((input, shift) => quantizedLinear(input, weight, shift))([x, bias], dy);
      assertClose("the input's gradient", actual[0], expected[0], SAME_DB);
      assertClose("the bias's gradient", actual[1], expected[1], SAME_DB);
    }
  },

  "slices along both axes without changing a value"({ weight, own }) {
    for (const axis of [0, 1] as const) {
      const half = weight.shape[axis] / 2;
      tf.split(weight.dequantize(), 2, axis).forEach((expected, index) => {
        const part = own(weight.slice(axis, index * half, (index + 1) * half));
        assertClose(`a slice of axis ${axis}`, part.dequantize(), expected, Infinity);
      });
    }
  },

  "reloads from a file exactly"({ weight, x, own }) {
    const folder = mkdtempSync(join(tmpdir(), "trencadis-conformance-"));
    own({ dispose: () => removeFolder(folder) });
    const path = join(folder, "layer.safetensors");
    saveQuantized(new QuantizedLinear(weight), path);
    const loaded = loadQuantized(own(new Linear(weight.shape[1], weight.shape[0], { bias: false })), path);
    weight.kernelPreference = "auto";
    assertClose("the reloaded layer's output", loaded.forward(x), quantizedLinear(x, weight), Infinity);
  },

  "frees everything that it allocates"({ original, x, quantized }) {
    const before = tf.memory().numTensors;
    const weight = quantized(original);
    quantizedLinear(x, weight).dispose();
    weight.dequantize().dispose();
    weight.dispose();
    assert.equal(tf.memory().numTensors - before, 0, `${tf.memory().numTensors - before} tensors were left behind`);
  },
};

/** The checks for the tensors that `config` makes: `for (const { name, run } of conformanceSuite(config)) test(name, run)`. */
export function conformanceSuite(
  config: QuantizationConfig,
  options?: z.input<typeof conformanceOptions>,
): ConformanceCheck[] {
  checkConfig("conformanceSuite", config);
  const { shape, minDb } = parseOptions("conformanceSuite", conformanceOptions, options);
  const run = (check: (subject: Subject) => void) => {
    const owned: { dispose(): void }[] = [];
    const own: Subject["own"] = (thing) => (owned.push(thing), thing);
    const quantized = (weight: tf.Tensor) => own(buildQuantized(() => config.quantizeWeight(weight)));
    try {
      tf.tidy(() => {
        // Rows of different sizes show a scale that is applied to the wrong one.
        const original = tf.mul(normal(shape, 1), tf.randomUniform([shape[0], 1], 0.02, 0.1, "float32", 6));
        const [x, bias] = [normal([2, 3, shape[1]], 2), normal([shape[0]], 3)];
        check({ original, weight: quantized(original), x, bias, minDb, own, quantized });
      });
    } finally {
      for (const thing of owned) thing.dispose();
    }
  };
  return Object.entries(CHECKS).map(([name, check]) => ({ name, run: () => run(check) }));
}
