import * as tf from "@tensorflow/tfjs";
import { afterEach, describe, expect, test } from "vitest";
import { z } from "zod";
import {
  conformanceSuite,
  Float8DynamicActivationFloat8WeightConfig as Dynamic,
  Float8WeightOnlyConfig as WeightOnly,
  fused,
  memoryStats,
  nn,
  quantize,
  QuantizedTensor,
  registerQuantizedTensor,
  storageOf,
  toStorage,
  useEngine,
} from "trencadis";
import { Int8Tensor, Int8WeightOnlyConfig } from "../../examples/int8-tensor.js";
import { random, switchTo } from "../nn/helpers.js";

afterEach(() => useEngine("native"));

describe.each([
  ["FP8 by row", new WeightOnly(), 28],
  ["FP8 by tensor for Gaudi2", new WeightOnly({ granularity: "tensor", max: 240 }), 28],
  ["dynamic FP8 by row", new Dynamic(), 25],
  ["dynamic FP8 by tensor", new Dynamic({ granularity: "tensor" }), 25],
  ["the int8 example", new Int8WeightOnlyConfig(), 38],
])("%s", (_, config, minDb) => {
  for (const { name, run } of conformanceSuite(config, { minDb })) test(name, run);

  test("conforms on plain tfjs too", () => {
    switchTo("tfjs");
    for (const { run } of conformanceSuite(config, { shape: [16, 32], minDb: 25 })) run();
  });
});

test("int8 weights take one byte a value", () => {
  const empty = memoryStats().InUse;
  quantize(new nn.Linear(512, 256, { bias: false }), new Int8WeightOnlyConfig());
  expect(memoryStats().InUse - empty).toBe(512 * 256 + 4 * 256);
});

test.each(["native", "tfjs"])("int8 storage rounds to even and saturates on the %s engine", (engine) => {
  switchTo(engine);
  const stored = toStorage(tf.tensor([0.5, 1.5, -2.5, -0.2, 126.6, 300, -128, -Infinity, NaN]), "int8");
  expect(storageOf(stored)).toBe("int8");
  expect(stored.arraySync()).toEqual([0, 2, -2, 0, 127, 127, -128, -128, 0]);
});

const reference = (weight, x, bias) => fused.linear(x, weight.dequantize(), bias);

function configOf(Type) {
  const quantizeWeight = (weight) => {
    const { fields, attributes } = new Int8WeightOnlyConfig().quantizeWeight(weight);
    const result = new Type(weight.shape, fields, attributes);
    tf.dispose(Object.values(fields));
    return result;
  };
  return { quantizeWeight };
}

function failuresOf(config) {
  const fails = ({ run }) => {
    try {
      return void run();
    } catch {
      return true;
    }
  };
  return conformanceSuite(config)
    .filter(fails)
    .map(({ name }) => name.split(" ")[0]);
}

test.each([
  ["forgets the bias", "linear", (weight, x) => reference(weight, x), ["multiplies", "gives"]],
  ["leaks", "linear", (weight, x, bias) => (tf.keep(tf.zeros([1])), reference(weight, x, bias)), ["frees"]],
  ["has a wrong gradient", "inputGradient", ({ fields }, dy) => tf.matMul(dy, fields.data), ["passes"]],
])("the suite catches a native kernel that %s", (name, op, native, expected) => {
  class Faulty extends Int8Tensor {
    static typeName = name;
  }
  registerQuantizedTensor(Faulty);
  Faulty.implement(op, { reference: op === "linear" ? reference : (w, dy) => tf.matMul(dy, w.dequantize()), native });
  expect(failuresOf(configOf(Faulty))).toEqual(expected);
});

test("scales for groups of columns slice at group boundaries only", () => {
  class Grouped extends QuantizedTensor {
    static typeName = "grouped";
    static dataFields = { data: ["int8"], scale: ["bfloat16"] };
    static attributeFields = z.strictObject({});
  }
  const scale = toStorage(tf.reshape(tf.range(0, 6), [2, 3]), "bfloat16");
  const weight = new Grouped([2, 12], { data: toStorage(random([2, 12]), "int8"), scale });
  expect(weight.slice(1, 4, 12).fields.scale.arraySync().flat()).toEqual([1, 2, 4, 5]);
  expect(() => weight.slice(1, 2, 12)).toThrow(/"scale" has blocks of 4/);
  expect(() => weight.dequantize()).toThrow(/Grouped does not implement "dequantize"/);
  expect(() => new Grouped([2, 12], { data: random([2, 12]), scale })).toThrow(/"data" must be stored as int8/);
  expect(() => Grouped.implement("liner", { reference })).toThrow(/Did you mean "linear"/);
  expect(() => Grouped.implement("linear", reference)).toThrow(/give \{ reference \}/);
});

test("a type needs its declarations, and a name of its own", () => {
  expect(() => registerQuantizedTensor(class Bare extends QuantizedTensor {})).toThrow(/Bare must .* declare/);
  expect(() => registerQuantizedTensor(class Twin extends Int8Tensor {})).toThrow(/Give Twin another typeName/);
});
