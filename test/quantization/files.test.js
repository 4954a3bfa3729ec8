import { readFileSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { expect, test } from "vitest";
import {
  Float8DynamicActivationFloat8WeightConfig as Dynamic,
  Float8Tensor,
  Float8WeightOnlyConfig as WeightOnly,
  loadQuantized,
  loadSafetensors,
  memoryStats,
  nn,
  quantize,
  QuantizedLinear,
  saveQuantized,
  saveSafetensors,
} from "trencadis";
import { scratchFolder } from "../io/scratch.js";
import { expectClose, moduleWith, random, valuesOf } from "../nn/helpers.js";

const fixture = (name) => fileURLToPath(new URL(`../fixtures/quantization/${name}`, import.meta.url));
const KEY = "trencadis.quantization";

const network = (hidden = 12) =>
  new nn.Sequential(new nn.Linear(8, hidden), new nn.LayerNorm(hidden), new nn.Linear(hidden, 6), new nn.Linear(6, 3));

function saved(model) {
  const path = join(scratchFolder(), "model.safetensors");
  saveQuantized(model, path);
  return path;
}

test("a file of format version 1 loads, and gives the outputs that it gave when it was written", () => {
  const model = loadQuantized(network(), fixture("version-1.safetensors"));
  const { x, y } = JSON.parse(readFileSync(fixture("version-1.json"), "utf8"));
  expect(model.layers[2].weight.attributes).toEqual({
    max: 240,
    activations: { scaling: "dynamic", granularity: "tensor" },
  });
  expectClose(model.forward(tf.tensor(x)), y, 1e-5);
});

test("a model reloads into one with other weights, quantized or not, and takes the same memory", () => {
  const x = random([4, 8]);
  const empty = memoryStats().InUse;
  const model = quantize(network(), new Dynamic({ format: "e5m2" }), ["layers.0", "layers.2"]);
  const size = memoryStats().InUse - empty;
  const path = saved(model);
  for (const prepare of [(fresh) => fresh, (fresh) => quantize(fresh, new WeightOnly(), "layers.0")]) {
    const loaded = loadQuantized(prepare(network()), path);
    expect(memoryStats().InUse - empty).toBe(2 * size);
    tf.tidy(() => void expect(loaded.forward(x).arraySync()).toEqual(model.forward(x).arraySync()));
    loaded.dispose();
  }
});

test("ties survive: between linear layers, and with an embedding that stays plain", () => {
  const build = () => {
    const [a, head] = [new nn.Linear(4, 4), new nn.Linear(4, 9)];
    const table = new nn.Embedding(9, 4, { weight: head.weight });
    return moduleWith({ a, b: new nn.Linear(4, 4, { weight: a.weight }), head, table });
  };
  const model = quantize(build(), new WeightOnly(), "*");
  const loaded = loadQuantized(build(), saved(model));
  expect(loaded.b.weight).toBe(loaded.a.weight);
  expect(valuesOf(loaded.stateDict())).toEqual(valuesOf(model.stateDict()));
});

test("a stock model reloads", () => {
  const build = () =>
    tf.sequential({ layers: [tf.layers.dense({ inputShape: [8], units: 5 }), tf.layers.dense({ units: 2 })] });
  const [model, x] = [quantize(build(), new WeightOnly()), random([3, 8])];
  const path = saved(model);
  const loaded = loadQuantized(loadQuantized(build(), path), path);
  expect(loaded.predict(x).arraySync()).toEqual(model.predict(x).arraySync());
  expect(loaded.weights).toHaveLength(6);
});

const first = ({ manifest }) => manifest.weights["layers.0.weight"];

test.each([
  ["an unknown type", (file) => (first(file).type = "./evil.js"), /"\.\/evil\.js" is not registered/],
  ["a type named like a property", (file) => (first(file).type = "constructor"), /is not registered/],
  ["a later version", (file) => (file.manifest.version = 2), /format version 2\. Upgrade/],
  ["a damaged list", (file) => (first(file).shape = [12]), /damaged at weights\.layers\.0\.weight\.shape/],
  ["an unknown attribute", (file) => (first(file).attributes.shift = 1), /unknown option "shift"/],
  ["no list", (file) => delete file.manifest, /saveQuantized did not write it/],
  ["a missing scale", (file) => delete file.tensors["layers.3.weight_scale"], /no tensor "layers\.3\.weight_scale"/],
  ["too few scales", (file) => (file.tensors["layers.3.weight_scale"] = tf.ones([1, 2])), /needs data \[3,6\]/],
  ["plain values", (file) => (file.tensors["layers.3.weight"] = tf.ones([3, 6])), /must be stored as float8_e4m3/],
  ["a missing bias", (file) => delete file.tensors["layers.1.bias"], /it lacks layers\.1\.bias/],
  ["a stray tensor", (file) => (file.tensors.extra = tf.ones([1])), /no place of the right shape for extra/],
])("a file with %s is refused, and the model is as it was", (_, damage, message) => {
  const path = saved(quantize(network(), new WeightOnly()));
  const { tensors, metadata } = loadSafetensors(path);
  const file = { tensors, manifest: JSON.parse(metadata[KEY]) };
  damage(file);
  saveSafetensors(path, tensors, file.manifest && { [KEY]: JSON.stringify(file.manifest) });
  const model = network();
  const [before, memory] = [valuesOf(model.stateDict()), memoryStats().InUse];
  expect(() => loadQuantized(model, path)).toThrow(new RegExp(`model\\.safetensors.*${message.source}`));
  expect(valuesOf(model.stateDict())).toEqual(before);
  expect(memoryStats().InUse).toBe(memory);
});

test("another model's file, a truncated file and an unregistered type are refused", () => {
  const path = saved(quantize(network(), new WeightOnly()));
  expect(() => loadQuantized(network(10), path)).toThrow(/"layers.0.weight" is \[12,8\] in the file but \[10,8\]/);
  truncateSync(path, readFileSync(path).length - 1);
  expect(() => loadQuantized(network(), path)).toThrow(/not a valid safetensors file/);
  class Private extends Float8Tensor {
    static typeName = "private";
  }
  const { shape, fields } = Float8Tensor.from(random([2, 2]));
  expect(() => saved(new QuantizedLinear(new Private(shape, fields)))).toThrow(/Cannot save "weight".*not registered/);
});
