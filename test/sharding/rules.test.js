import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { LinearAllreduce, Llama, nn, SafetensorsFile, saveSafetensors, shardModule } from "trencadis";
import { toStorage, UsageError, wholeStateDict } from "trencadis";
import { expect, onTestFinished, test } from "vitest";
import { CONFIG } from "./config.js";
import { CUSTOM_PLAN, CustomModel } from "./custom-model.js";

/** Splitting itself needs no communication. */
const place = (rank, size) => ({ rank, size, allReduce: () => expect.unreachable() });
const rows = (tensor, ...ranges) => ranges.flatMap(([from, to]) => tensor.slice(from, to));

test("six query heads in three groups split as four and two, under their usual names", () => {
  const config = { ...CONFIG, num_attention_heads: 6, num_key_value_heads: 3, num_hidden_layers: 1 };
  const names = Object.keys(new Llama({ ...config, attention_bias: true }).stateDict());
  const heads = [0, 1].map((rank) => {
    const model = shardModule(new Llama({ ...config, attention_bias: true }), place(rank, 2));
    const { q_proj, k_proj, o_proj } = model.model.layers[0].self_attn;
    expect(Object.keys(model.stateDict())).toEqual(names);
    expect(o_proj).toBeInstanceOf(LinearAllreduce);
    return [q_proj.outFeatures, k_proj.outFeatures, o_proj.inFeatures].map((width) => width / CONFIG.head_dim);
  });
  expect(heads).toEqual([
    [4, 2, 4],
    [2, 1, 2],
  ]);
});

test("a fused weight is cut within Q, K and V", () => {
  const model = new CustomModel();
  const whole = model.blocks[0].qkv.bias.arraySync();
  shardModule(model, place(1, 5), { plan: CUSTOM_PLAN });
  expect(model.blocks[0].qkv.bias.arraySync()).toEqual(rows(whole, [8, 16], [44, 48], [64, 68]));
});

test("tied layers stay one parameter, and the whole weights are freed", () => {
  const model = new Llama({ ...CONFIG, tie_word_embeddings: true });
  const before = tf.memory().numTensors;
  shardModule(model, place(0, 2));
  expect(model.lm_head.weight).toBe(model.model.embed_tokens.weight);
  expect(tf.memory().numTensors).toBe(before);
  expect(() => model.forward(tf.tensor2d([[37]], [1, 1], "int32"))).toThrow("from 0 to 36");
});

test("a plan is found inside a module that has none of its own", () => {
  const outer = Object.assign(new nn.Module(), { backbone: new Llama(CONFIG), extra: new nn.Linear(3, 3) });
  shardModule(outer, place(0, 2));
  expect(outer.backbone.model.layers[1].mlp.down_proj).toBeInstanceOf(LinearAllreduce);
  expect(() => shardModule(outer, place(0, 2))).toThrow("already split over 2 ranks");
  outer.backbone.model.embed_tokens.inner.adapter = tf.variable(tf.zeros([2]));
  expect(() => wholeStateDict(outer)).toThrow("was added to a layer that had been split");
});

const [qkv, , out] = CUSTOM_PLAN;
const custom = () => new CustomModel();
const tied = () => new Llama({ ...CONFIG, tie_word_embeddings: true });
const stock = () => new nn.Sequential(tf.layers.dense({ units: 4 }));

test.each([
  ["CustomModel has no tensor-parallel plan", custom, {}],
  ['the pattern "*.qvk" matches nothing', custom, { plan: [{ ...qkv, match: "*.qvk" }] }],
  ["two rules match", custom, { plan: [qkv, qkv, out] }],
  ["no row layer follows", custom, { plan: [qkv] }],
  ["no column layer feeds", custom, { plan: [out] }],
  ["If it is fused, give its parts", custom, { plan: [{ ...qkv, parts: undefined }, out] }],
  ["give its key/value heads", custom, { plan: [{ ...qkv, heads: undefined }, out] }],
  ["do not make the parts 3", custom, { plan: [{ ...qkv, parts: 3 }, out] }],
  ["8 heads do not divide", custom, { plan: [{ ...qkv, heads: 8 }, out] }],
  ["give 5 and 10 heads", custom, { plan: [qkv, { ...out, heads: 10 }] }],
  ["only a column layer can have", custom, { plan: [qkv, { ...out, parts: 2 }] }],
  ["is a RMSNorm", custom, { plan: [{ match: "*.queryNorm", style: "column" }] }],
  ["it splits no layer", custom, { plan: [{ match: "*.queryNorm", style: "shared" }] }],
  ["is a tf.layers Dense", stock, { plan: [{ match: "layers.0", style: "vocabulary" }] }],
  ["are tied", tied, { plan: [{ match: "lm_head", style: "vocabulary" }] }],
  ["leaves a rank with nothing", tied, { policy: "deepspeed", grain: 43 }, 3],
  ["only 5 key/value heads, too few to share among 6 ranks", tied, {}, 6],
])("refuses a plan and leaves the model whole: %s", (message, build, options, ranks = 2) => {
  const model = build();
  const before = model.parameters();
  const split = () => shardModule(model, place(0, ranks), options);
  expect(split).toThrow(UsageError);
  expect(split).toThrow(message);
  expect(before.filter((parameter) => parameter.isDisposed)).toEqual([]);
});

test("a slice of a file equals that slice of the tensor", () => {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-slices-"));
  const whole = toStorage(tf.reshape(tf.range(0, 210), [5, 6, 7]), "bfloat16");
  saveSafetensors(join(folder, "a.safetensors"), { before: tf.ones([3]), whole });
  const file = SafetensorsFile.open(join(folder, "a.safetensors"));
  onTestFinished(() => (file.close(), rmSync(folder, { recursive: true })));
  const ranges = fc.array(fc.tuple(fc.nat(2), fc.integer({ min: 1, max: 3 })), { minLength: 1, maxLength: 3 });
  const check = (axis, given) => {
    const indices = given.flatMap(([start, length]) => Array.from({ length }, (_, i) => start + i));
    expect(file.read("whole", { axis, ranges: given }).arraySync()).toEqual(
      tf.gather(whole, indices, axis).arraySync(),
    );
  };
  fc.assert(fc.property(fc.nat(2), ranges, check), { seed: 7, numRuns: 30 });
  expect(() => file.read("whole", { axis: 0, ranges: [[4, 2]] })).toThrow("do not lie within the shape [5,6,7]");
});
