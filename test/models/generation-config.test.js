import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { CausalLM } from "trencadis";
import { expect, test, vi } from "vitest";
import { TextStream } from "../../src/data/text-stream.js";
import { copyOf, fixture, readJson } from "./folders.js";

const { prompt, cases } = readJson(fixture("generation.json"));

function configured(config) {
  const folder = copyOf("llama");
  writeFileSync(join(folder, "generation_config.json"), JSON.stringify(config));
  return CausalLM.fromPretrained(folder);
}

test.each(Object.entries(cases))(
  "with %s in generation_config.json, the ids are transformers'",
  async (_, expected) => {
    const endTokens = [expected.config.eos_token_id].flat();
    const ids = endTokens.includes(expected.ids.at(-1)) ? expected.ids.slice(0, -1) : expected.ids;
    expect((await configured(expected.config)).generate(prompt)).toEqual(ids);
  },
);

test("the caller's length beats the file's, and a prompt past max_length is refused", async () => {
  const model = await configured({ max_length: prompt.length });
  expect(model.generate(prompt, { maxNewTokens: 3 })).toEqual(cases.nothing.ids.slice(0, 3));
  expect(() => model.generate(prompt)).toThrow(/max_length is \d+. Set maxNewTokens/);
});

test("a file that samples and has no top_k chooses among 50 tokens", async () => {
  const model = await configured({ do_sample: true, temperature: 9 });
  const sample = (options) => model.generate(prompt, { seed: 1, maxNewTokens: 12, ignoreEos: true, ...options });
  expect(sample()).toEqual(sample({ topK: 50 }));
  expect(sample()).not.toEqual(sample({ topK: 0 }));
});

test("each key that is not applied is named, unless it is turned off or changes nothing", async () => {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  await configured({ num_beams: 4, eta_cutoff: 0.1, presence_penalty: 1, typical_p: 1, use_cache: false, top_h: null });
  const keys = warn.mock.calls.map(([message]) => /sets (\w+)/.exec(message)[1]);
  expect(keys).toEqual(["num_beams", "eta_cutoff", "presence_penalty"]);
  warn.mockRestore();
});

test("a special token that starts a stop text is not shown if the stop text never comes", async () => {
  const { tokenizer } = await configured({});
  const stream = new TextStream(tokenizer, prompt, ["a<s>b"]);
  const pieces = tokenizer.encode("a<s>c a<s>").map((id) => stream.push(id));
  expect(pieces.join("") + stream.end()).toBe("ac a");
});
