import { rmSync } from "node:fs";
import { join } from "node:path";
import { loadModel } from "trencadis";
import { expect, test } from "vitest";
import { readGguf } from "../export/read-gguf.js";
import { changeJson, fixture, readJson } from "../models/folders.js";
import { fixture as taskFixture, REVIEWS } from "../tasks/helpers.js";
import { scratch } from "./folders.js";
import { cli, results } from "./in-process.js";
import { copy } from "../../scripts/copy.js";

const CHATS = { "Who rose?": "the whale", "So?": "they rowed" };
/** A turn ends with <s>, which neither the tokenizer nor generation_config.json takes for an end token. */
const TEMPLATE =
  "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<s>\n{% endfor %}{% if add_generation_prompt %}a:{% endif %}";
const jsonLines = (records) => records.map((record) => JSON.stringify(record)).join("\n");

async function fitChats(model, steps) {
  const recipe = {
    seed_everything: 1,
    trainer: { max_steps: steps, enable_progress_bar: false },
    model: { class_path: "CausalLM", init_args: { pretrained: "./base", ...model } },
    data: { class_path: "ChatData", init_args: { path: "chats.jsonl" } },
    optimizer: { class_path: "AdamW", init_args: { lr: 0.03 } },
  };
  const chats = jsonLines(Object.entries(CHATS).map(([prompt, completion]) => ({ prompt, completion })));
  const folder = scratch({ "recipe.yaml": recipe, "chats.jsonl": chats, "base/chat_template.jinja": TEMPLATE });
  copy(fixture("llama"), join(folder, "base"), { force: false });
  changeJson(join(folder, "base"), "generation_config.json", { eos_token_id: 299 });
  const { log_dir: run } = await results(folder, "fit", "recipe.yaml");
  for (const name of ["recipe.yaml", "chats.jsonl"]) rmSync(join(folder, name));
  rmSync(join(run, "config.yaml"));
  return { folder, run };
}

async function expectAnswers(folder, source, ...flags) {
  for (const [prompt, text] of Object.entries(CHATS)) {
    const answer = await results(
      folder,
      "generate",
      source,
      "--chat",
      "--prompt",
      prompt,
      "--max_new_tokens",
      "20",
      ...flags,
    );
    expect(answer, source).toMatchObject({ text, finish_reason: "end_token" });
  }
}

test("a model learns its answers and stops after them, from its run alone and from each export", async () => {
  const { folder, run } = await fitChats({}, 60);
  rmSync(join(folder, "base"), { recursive: true });
  await expectAnswers(folder, run);
  await expectAnswers(folder, run, "--precision", "bf16");
  expect((await loadModel(run)).generate([{ role: "user", content: "So?" }])).toBe(CHATS["So?"]);

  await results(folder, "export", run, "--output", "hf");
  expect(readJson(folder, "hf/generation_config.json").eos_token_id).toEqual([299, 1, 0]);
  await expectAnswers(folder, "hf");

  const { output } = await results(folder, "export", run, "--format", "GGUF", "--dtype", "Q8_0", "--output", "a.gguf");
  expect(readGguf(output).keys).toMatchObject({
    "general.file_type": 7,
    "tokenizer.chat_template": TEMPLATE,
    ...{ "tokenizer.ggml.eos_token_id": 1, "tokenizer.ggml.eot_token_id": 0, "tokenizer.ggml.eom_token_id": 299 },
  });
  const again = await results(folder, "export", "hf", "--format", "gguf", "--dtype", "q8_0", "--output", "again");
  expect(readGguf(again.output).tensors).toEqual(readGguf(output).tensors);
  expect((await cli(folder, "export", run, "--format", "gguf", "--output", "a.gguf")).stderr).toContain("--overwrite");
  expect((await cli(folder, "export", run, "--format", "peft", "--output", "b")).stderr).toContain("It has none");
});

test.each([null, { class_path: "Float8WeightOnlyConfig" }])(
  "adapters over a base with the quantization %j give the same text from the run and from PEFT's layout",
  async (quantization) => {
    const { folder, run } = await fitChats({ lora: { rank: 4 }, quantization }, 3);
    const ask = async (source) =>
      (await results(folder, "generate", source, "--chat", "--prompt", "So?", "--max_new_tokens", "8")).token_ids;
    await results(folder, "export", run, "--output", "merged");
    const { stderr } = await cli(folder, "export", run, "--format", "peft", "--output", "adapters");
    const tuned = await ask(run);
    expect(tuned).not.toEqual(await ask("base"));
    expect(await ask("merged")).toEqual(tuned);
    if (quantization) return expect(stderr).toContain("trained over quantized weights");
    expect(stderr).toContain("eos_token_id=[299, 1, 0]");
    expect(await ask("adapters")).toEqual(tuned);
  },
);

test("a text classifier's adapters hold its head and its classes", async () => {
  const recipe = {
    trainer: { max_steps: 3, enable_progress_bar: false },
    model: { class_path: "TextClassifier", init_args: { pretrained: taskFixture("bert"), lora: { rank: 2 } } },
    data: { class_path: "LabeledTextData", init_args: { path: "a.jsonl", text: "body", label: "thing" } },
  };
  const folder = scratch({ "recipe.yaml": recipe, "a.jsonl": jsonLines(REVIEWS) });
  const { log_dir: run } = await results(folder, "fit", "recipe.yaml");
  const { output } = await results(folder, "export", run, "--format", "peft", "--output", "adapters");
  expect(readJson(output, "adapter_config.json")).toMatchObject({
    task_type: "SEQ_CLS",
    modules_to_save: ["classifier"],
  });
  const [trained, adapted] = await Promise.all(
    [run, output].map(async (path) => (await loadModel(path)).predict(["the film"])),
  );
  expect(adapted).toEqual(trained);
});

test.each([
  [["--format", "guff"], 'Did you mean "gguf"'],
  [["--dtype", "q8_0"], "--format hf does not have"],
  [["--format", "gguf", "--max_shard_mb", "5"], "is for --format hf"],
])("export with %j is refused before anything is read", async (flags, cause) => {
  const { code, stderr } = await cli(scratch(), "export", "absent", "--output", "out", ...flags);
  expect([code, stderr]).toEqual([2, expect.stringContaining(cause)]);
});
