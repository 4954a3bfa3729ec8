import * as tf from "@tensorflow/tfjs";
import { afterEach, expect, test } from "vitest";
import {
  addLora,
  autocast,
  Float8WeightOnlyConfig as WeightOnly,
  Llama,
  memoryStats,
  mergeLora,
  nn,
  quantize,
  storageOf,
  useEngine,
} from "trencadis";
import { expectClose, gradientsOf, moduleWith, namesOf, random, switchTo, withSeed } from "../nn/helpers.js";
import { linearFrom, referenceTensors } from "./torchao-layer.js";

const SIZES = { vocab_size: 32, hidden_size: 32, intermediate_size: 48, num_hidden_layers: 2, num_attention_heads: 2 };
const ids = () => tf.tensor([[1, 5, 9, 2, 30]], [1, 5], "int32");

afterEach(() => useEngine("native"));

function adaptedLayer() {
  const tensors = referenceTensors();
  const layer = linearFrom(tensors);
  const model = addLora(quantize(new nn.Sequential(layer), new WeightOnly()), { rank: 4, alpha: 6 });
  model.layers[0].lora_A.assign(tensors["lora.A"]);
  model.layers[0].lora_B.assign(tensors["lora.B"]);
  return { model, tensors };
}

test.each([
  ["native", "float32", 2e-6],
  ["tfjs", "float32", 2e-6],
  ["native", "bfloat16", 2e-2],
  ["native", "float16", 3e-3],
])("an adapter over FP8 has PyTorch's output and gradients: %s engine, %s", (engine, dtype, tolerance) => {
  switchTo(engine);
  const { model, tensors } = adaptedLayer();
  const forward = (x) => (dtype === "float32" ? model.forward(x) : autocast({ dtype }, () => model.forward(x)));
  const loss = (x) => tf.sum(tf.mul(forward(x), tensors.dy));
  const gradients = gradientsOf(model, () => loss(tensors.x));
  expect(Object.keys(gradients)).toEqual(["layers.0.lora_A", "layers.0.lora_B"]);
  expect(storageOf(forward(tensors.x))).toBe(dtype);
  expectClose(forward(tensors.x), tensors["lora.y"], tolerance);
  expectClose(gradients["layers.0.lora_A"], tensors["lora.dA"], tolerance);
  expectClose(gradients["layers.0.lora_B"], tensors["lora.dB"], tolerance);
  expectClose(tf.grad(loss)(tensors.x), tensors["lora.dx"], tolerance);
});

test("merging gives PyTorch's weight in a plain layer", () => {
  const { model, tensors } = adaptedLayer();
  mergeLora(model);
  expect(namesOf(model.namedParameters())).toEqual(["layers.0.weight", "layers.0.bias"]);
  expectClose(model.layers[0].weight, tensors["lora.merged"], 1e-6);
  expectClose(model.forward(tensors.x), tensors["lora.y"], 2e-6);
});

test("new adapters change nothing, and merging them restores the names and the memory", () => {
  const model = new Llama(SIZES);
  const [names, logits] = [Object.keys(model.stateDict()), model.forward(ids()).arraySync()];
  const memory = memoryStats().InUse;
  addLora(model, { dropout: 0.5 });
  expect(model.parameters().filter(({ trainable }) => trainable)).toHaveLength(2 * 7 * 2);
  expect(tf.tidy(() => model.forward(ids()).arraySync())).toEqual(logits);
  mergeLora(model);
  expect(Object.keys(model.stateDict())).toEqual(names);
  expect(memoryStats().InUse).toBe(memory);
});

test("dropout acts on the adapter while training only", () => {
  const model = addLora(new nn.Sequential(new nn.Linear(32, 4)), { dropout: 0.5 });
  model.layers[0].lora_B.assign(random([4, 8]));
  const run = () => model.forward(tf.ones([1, 32])).arraySync();
  expect(withSeed(1, run)).not.toEqual(withSeed(2, run));
  model.eval();
  expect(withSeed(1, run)).toEqual(withSeed(2, run));
});

test("recomputing activations gives the same gradients through quantized layers", () => {
  const model = addLora(quantize(new Llama(SIZES), new WeightOnly()), { targets: "*.0.self_attn.v_proj" });
  const gradient = () => Object.values(gradientsOf(model, () => tf.sum(tf.square(model.forward(ids())))))[1];
  const expected = gradient();
  model.checkpointActivations("model.layers.*");
  expectClose(gradient(), expected, 1e-6);
});

test("mistakes are named", () => {
  const model = new Llama({ ...SIZES, tie_word_embeddings: true });
  expect(() => addLora(model, { targets: "q_proj" })).toThrow(/Did you mean "\*q_proj\*"/);
  expect(() => addLora(model, { targets: "lm_head" })).toThrow(/"lm_head" shares its weight/);
  expect(() => addLora(model, { rank: 0 })).toThrow(/rank is 0/);
  expect(() => mergeLora(model)).toThrow(/found no adapters/);
  expect(model.parameters().every(({ trainable }) => trainable)).toBe(true);
  expect(() => addLora(addLora(model))).toThrow(/has adapters already/);
});

test("a declared head trains in full, unless modulesToSave or targets say otherwise", () => {
  const trained = (options) => {
    const model = moduleWith({ body: new nn.Linear(4, 4), norm: new nn.RMSNorm(4), top: new nn.Linear(4, 2) });
    model.outputHeads = () => ["top"];
    return namesOf(
      addLora(model, options)
        .namedParameters()
        .filter(([, { trainable }]) => trainable),
    );
  };
  const adapter = (name) => [`${name}.lora_A`, `${name}.lora_B`];
  expect(trained()).toEqual([...adapter("body"), "top.weight", "top.bias"]);
  expect(trained({ modulesToSave: "norm" })).toEqual([...adapter("body"), "norm.weight"]);
  expect(trained({ modulesToSave: [] })).toEqual(adapter("body"));
  expect(trained({ targets: "top" })).toEqual(adapter("top"));
});

test("a convolution's adapter has PEFT's shapes, and merges into the same outputs", () => {
  const model = addLora(new nn.Sequential(new nn.Conv2d(3, 5, [3, 2], { stride: 2, padding: 1 })), { rank: 2 });
  const [layer, x] = [model.layers[0], random([2, 6, 7, 3])];
  expect([layer.lora_A.shape, layer.lora_B.shape]).toEqual([
    [2, 3, 3, 2],
    [5, 2, 1, 1],
  ]);
  const plain = model.forward(x).arraySync();
  layer.lora_B.assign(random(layer.lora_B.shape));
  const adapted = model.forward(x);
  expect(layer.base_layer.forward(x).arraySync()).toEqual(plain);
  expect(adapted.arraySync()).not.toEqual(plain);
  expectClose(mergeLora(model).forward(x), adapted, 1e-5);
});
