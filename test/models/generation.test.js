import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import {
  autocast,
  ByteTokenizer,
  CausalLM,
  compile,
  explain,
  Float8WeightOnlyConfig,
  loadSafetensors,
  memoryStats,
  observeKernels,
  PretrainedTokenizer,
  quantize,
} from "trencadis";
import { expect, test, vi } from "vitest";
import { Replay } from "../../src/backend/replay.js";
import { TextStream } from "../../src/data/text-stream.js";
import { DecoderCache } from "../../src/models/decoder-cache.js";
import { sampleToken } from "../../src/models/sampling.js";
import { expectClose } from "../nn/helpers.js";
import { changeJson, copyOf, EXPECTED, fixture } from "./folders.js";

const model = await CausalLM.fromPretrained(fixture("llama"));
const PROMPT = EXPECTED.ids.slice(0, 24);
const GREEDY = EXPECTED.families.llama.greedy;

test("reading a batch in any pieces through the cache equals reading it whole", () => {
  const ids = tf.randomUniform([2, 120], 0, 300, "int32", 1);
  const whole = model.model.forward(ids);
  const property = fc.property(fc.array(fc.integer({ min: 1, max: 30 }), { minLength: 2, maxLength: 4 }), (lengths) => {
    const cache = new DecoderCache();
    for (const length of lengths) {
      const start = cache.length;
      const hidden = model.model.forward(ids.slice([0, start], [2, length]), cache);
      expectClose(hidden, whole.slice([0, start, 0], [2, length, -1]), 1e-5);
    }
    cache.clear();
  });
  fc.assert(property, { seed: 1, numRuns: 12 });
});

test("only one position goes through the head, and only the prompt's are read together", () => {
  const rows = [];
  const stop = observeKernels(({ name, outputs }) => name === "Linear" && rows.push(outputs[0].shape[1]));
  model.generate(PROMPT, { maxNewTokens: 3, ignoreEos: true });
  stop();
  expect(rows).toEqual([...Array(14).fill(24), ...Array(1 + 2 * 15).fill(1)]);
});

/** The hidden state after each of many single tokens. `between` runs before each. */
function readOneByOne({ model: decoder }, between = () => {}) {
  const cache = new DecoderCache();
  const ids = tf.randomUniform([2, 210], 0, 300, "int32", 1);
  const states = [];
  while (cache.length < 208) {
    between(cache.length);
    const next = ids.slice([0, cache.length], [2, cache.length === 30 ? 2 : 1]);
    states.push([...tf.tidy(() => decoder.forward(next, cache).dataSync())]);
  }
  cache.clear();
  return states;
}

/** Runs `action` with every kernel dispatched, as it is for an observer. */
function withoutReplay(action) {
  const stop = observeKernels(() => {});
  try {
    return action();
  } finally {
    stop();
  }
}

test.each(["float32", "bfloat16", "fp8"])("replayed tokens are bit for bit the dispatched ones in %s", async (kind) => {
  const own = await CausalLM.fromPretrained(fixture("llama"));
  if (kind === "fp8") quantize(own, new Float8WeightOnlyConfig());
  const read = () => tf.tidy(() => autocast({ enabled: kind !== "float32" }, () => readOneByOne(own)));
  const expected = withoutReplay(read);
  const [bytes, replays] = [memoryStats().InUse, vi.spyOn(Replay.prototype, "run")];
  expect(read()).toEqual(expected);
  expect(replays.mock.results.filter(({ value }) => value).length).toBeGreaterThan(195);
  expect(memoryStats().InUse).toBe(bytes);
  replays.mockRestore();
});

test("a weight that changes between tokens is not replayed from its old values", async () => {
  const own = await CausalLM.fromPretrained(fixture("llama"));
  const { weight } = own.model.layers[1].mlp.up_proj;
  const original = weight.clone();
  const read = () => readOneByOne(own, (at) => at % 10 === 0 && weight.assign(tf.mul(original, 1 + at)));
  expect(read()).toEqual(withoutReplay(read));
});

test.each([
  ["a forward is replaced", ({ layers: [{ mlp }] }) => (mlp.forward = (x) => tf.neg(x))],
  ["the layers are reordered", ({ layers }) => layers.reverse()],
  ["a setting changes", ({ layers }) => (layers[1].input_layernorm.eps = 1)],
  [
    "a single FP8 scale is loaded",
    ({ layers }) => layers[0].mlp.up_proj.weight.fields.scale.assign(tf.tensor([[0.01]])),
  ],
])("the next token notices that %s", async (_, change) => {
  const read = async (within) => {
    const own = await CausalLM.fromPretrained(fixture("llama"));
    quantize(own, new Float8WeightOnlyConfig({ granularity: "tensor" }));
    return within(() => readOneByOne(own, (at) => at === 8 && change(own.model)));
  };
  expect(await read((action) => action())).toEqual(await read(withoutReplay));
});

test("a compiled model is replayed too, and explain says what stops a replay", async () => {
  const own = compile(await CausalLM.fromPretrained(fixture("llama")));
  const options = { maxNewTokens: 9, ignoreEos: true };
  compile(own.model);
  expect(own.generate(PROMPT, options)).toEqual(GREEDY.slice(0, 9));
  expect(explain(own).replay).toEqual({ steps: 7 });
  own.model.layers[1].mlp.forward = (x) => tf.neg(x);
  own.generate(PROMPT, options);
  expect(explain(own).replay).toEqual({
    steps: 0,
    declined: expect.stringContaining("layers.1.mlp.forward is a function"),
  });
});

test("a replaced forward runs for every token", async () => {
  const own = await CausalLM.fromPretrained(fixture("llama"));
  const forward = vi.spyOn(own.model.layers[0].mlp, "forward");
  own.generate(PROMPT, { maxNewTokens: 9, ignoreEos: true });
  expect(forward).toHaveBeenCalledTimes(9);
});

test("a full context goes on from its newer half", () => {
  const ids = model.generate(PROMPT, { maxNewTokens: 8, contextLength: 26, ignoreEos: true });
  expect(ids.slice(0, 3)).toEqual(GREEDY.slice(0, 3));
  const half = [...PROMPT, ...ids.slice(0, 3)].slice(-13);
  expect(ids.slice(3)).toEqual(model.generate(half, { maxNewTokens: 5, ignoreEos: true }));
});

test("the folder's end tokens and sampling defaults apply, and options beat them", async () => {
  const folder = copyOf("llama");
  changeJson(folder, "generation_config.json", {
    eos_token_id: [1, GREEDY[4]],
    do_sample: true,
    temperature: 5,
    top_k: 9,
  });
  const configured = await CausalLM.fromPretrained(folder);
  expect(configured.generate(PROMPT, { temperature: 0 })).toEqual(GREEDY.slice(0, GREEDY.indexOf(GREEDY[4])));
  const options = { seed: 1, maxNewTokens: 16, ignoreEos: true };
  expect(configured.generate(PROMPT, options)).toEqual(model.generate(PROMPT, { ...options, temperature: 5, topK: 9 }));
  expect(configured.generate(PROMPT, options)).not.toEqual(GREEDY);
});

test("two streams can share a model, and leaving one early frees its cache", () => {
  const options = { maxNewTokens: 12, ignoreEos: true };
  const texts = ["The sea", "So they"].map((prompt) => model.generate(prompt, options));
  const before = tf.memory().numTensors;
  let outer = "";
  for (const piece of model.stream("The sea", options)) {
    outer += piece;
    const [first] = model.stream("So they", options);
    expect(texts[1].startsWith(first)).toBe(true);
  }
  expect(outer).toBe(texts[0]);
  expect(tf.memory().numTensors).toBe(before);
});

test.each(EXPECTED.sampling.map((options, index) => [options, index]))(
  "sampling with %j draws from transformers' distribution",
  (options, index) => {
    const { tensors } = loadSafetensors(fixture("expected.safetensors"));
    const [logits, expected] = [tensors.llama.arraySync()[1], tensors[`sampling ${index}`].arraySync()];
    const shares = logits.map(() => 0);
    for (let i = 0; i < 1000; i++) shares[sampleToken(logits, (i + 0.5) / 1000, options)] += 1 / 1000;
    expect(Math.max(...shares.map((share, id) => Math.abs(share - expected[id])))).toBeLessThan(1.1e-3);
  },
);

test.each([
  ["bytes", new ByteTokenizer()],
  ["byte-level BPE", new PretrainedTokenizer({ path: fixture("llama") })],
  ["SentencePiece", new PretrainedTokenizer({ path: fixture("mistral") })],
])("streaming %s gives whole characters and every space, up to a stop text", (_, tokenizer) => {
  const words = (maxLength) =>
    fc.string({ unit: fc.constantFrom(" the", " ", "a", "\n", "é", "鯨", "🐋"), minLength: 1, maxLength });
  const property = fc.property(words(12), fc.array(words(2), { maxLength: 2 }), (text, stops) => {
    const prompt = tokenizer.encode("So 鯨");
    const stream = new TextStream(tokenizer, prompt, stops);
    let written = "";
    for (const id of tokenizer.encode(`So 鯨${text}`).slice(prompt.length))
      if (!stream.isStopped) written += stream.push(id);
    written += stream.end();
    const found = stops.map((stop) => `So 鯨${text}`.indexOf(stop, 5 - stop.length)).filter((at) => at >= 0);
    const cuts = found.map((at) => Math.max(0, at - 4));
    expect((cuts.length > 0 ? cuts : [text.length]).map((at) => text.slice(0, at))).toContain(written);
  });
  fc.assert(property, { seed: 1, numRuns: 150 });
});
