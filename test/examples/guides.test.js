/** Follows the README and each guide as written, offline: the hub's cache holds tiny models, and a fit takes two steps. */
import { mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { AutoModel, CausalLM, ImageClassifier, PretrainedTokenizer } from "trencadis";
import { expect, onTestFinished, test, vi } from "vitest";
import { application, node, ROOT, writeFiles } from "../cli/folders.js";
import { cli } from "../cli/in-process.js";
import { fixture } from "../models/folders.js";
import { lines, REVIEWS, fixture as taskFixture, TINY_RESNET, writePhotos } from "../tasks/helpers.js";
import { codeBlocks, commandsOf } from "./code-blocks.js";
import { copy } from "../../scripts/copy.js";

const GUIDES = join(ROOT, "docs/guides");
const COMMIT = "0".repeat(40);
const SHORT = ["--trainer.max_steps", "2", "--trainer.limit_val_batches", "1"];
const SMALL_LLAMA = ["--model.config.num_hidden_layers", "1", "--data.batch_size", "1"];

/** Each writes a stand-in for the model of that name. */
const MODELS = {
  "sentence-transformers/all-MiniLM-L6-v2"(folder) {
    const tokenizer = new PretrainedTokenizer({ path: taskFixture("bert") });
    const sizes = { hidden_size: 16, intermediate_size: 16, num_hidden_layers: 1, num_attention_heads: 2 };
    AutoModel.fromConfig({ model_type: "bert", vocab_size: tokenizer.vocabSize, ...sizes }).savePretrained(folder);
    tokenizer.source.settings.model_max_length = 512;
    tokenizer.savePretrained(folder);
  },
  "microsoft/resnet-50"(folder) {
    new ImageClassifier({ config: TINY_RESNET, classes: ["a", "b"] }).savePretrained(folder);
  },
  "HuggingFaceTB/SmolLM2-135M-Instruct": (folder) => copy(fixture("llama"), folder),
  "distilbert/distilgpt2"(folder) {
    new CausalLM({ config: { model_type: "gpt2", n_embd: 16, n_layer: 1, n_head: 2 } }).savePretrained(folder);
  },
};

const table = (count) => `body,team\n${lines(count, (at) => `${REVIEWS[at].body},${REVIEWS[at].mood}`)}`;
const prose = (first) => lines(1500, (at) => `${REVIEWS[(first + 7 * at) % REVIEWS.length].body}.`);

/** The reader's own files, and what the guide must print and write in the end. */
const READERS = {
  "classify-texts.md": {
    files: { "tickets.csv": table(40), "new.csv": table(3) },
    prints: [/test_acc/, /^(praise|complaint) 0\.\d+$/m],
    writes: ["report.html", "answers.csv", "web-model/onnx/model.onnx"],
  },
  "classify-images.md": {
    async prepare(folder) {
      await writePhotos(join(folder, "photos"), 6);
      copy(join(folder, "photos/red/1.png"), join(folder, "new-photos/tile.png"));
    },
    prints: [/val_acc/, /^(red|blue) [01]/m],
    writes: ["report.html", "answers.csv", "web-model/onnx/model.onnx"],
  },
  "chat.md": {
    files: {
      "chats.jsonl": lines(8, (at) => JSON.stringify({ prompt: REVIEWS[at].body, completion: REVIEWS[at].mood })),
    },
    prints: [/train_loss/],
    writes: ["shop.gguf"],
  },
  "speed-up-tfjs.md": { prints: [/native/, /steps: [1-9]/, /^0\.[6-9]\d*$/m], writes: ["trained/model.json"] },
  "fp8-on-gaudi.md": {
    files: { "sample.txt": prose(0), "other.txt": prose(1) },
    prints: [/perplexity/, /fp8 .*%/],
    writes: ["tuned.json", "compare.html"],
  },
};

function fillCache(folder, guide) {
  vi.stubEnv("HF_HUB_CACHE", join(folder, "cache"));
  onTestFinished(() => vi.unstubAllEnvs());
  const recipes = [...guide.matchAll(/recipes\/[\w-]+\.yaml/g)].map(([path]) => readFileSync(join(ROOT, path), "utf8"));
  for (const [name, write] of Object.entries(MODELS)) {
    if (![guide, ...recipes].some((text) => text.includes(name))) continue;
    const model = join(folder, "cache", `models--${name.replace("/", "--")}`);
    mkdirSync(join(model, "snapshots"), { recursive: true });
    write(join(model, "snapshots", COMMIT));
    writeFiles(model, { "refs/main": COMMIT });
  }
}

const README = {
  files: { "tickets.csv": table(40), "new.csv": table(3) },
  prints: [/^loss 0\.\d+$/m],
  writes: ["report.html", "answers.csv", "web-model/onnx/model.onnx"],
};

async function runCommand(folder, line) {
  const [npx, program, ...words] = line.match(/"[^"]*"|\S+/g).map((word) => word.replaceAll('"', ""));
  expect([npx, program]).toEqual(["npx", "trencadis"]);
  return cli(folder, ...words, ...({ fit: SHORT, compare: [...SHORT, ...SMALL_LLAMA] }[words[0]] ?? []));
}

test("every guide is followed here", () => {
  expect(readdirSync(GUIDES).sort()).toEqual([...Object.keys(READERS), "from-lightning.md"].sort());
});

const pages = [...Object.entries(READERS), ["../../README.md", README]];

test.each(pages)("%s leads to its result", async (name, { files, prepare, prints, writes }) => {
  const guide = readFileSync(join(GUIDES, name), "utf8");
  const configs = [...guide.matchAll(/`(\S+\.json)`:\s+```json\n([^`]*)/g)].map(([, file, text]) => [file, text]);
  const folder = application({ ...files, ...Object.fromEntries(configs) });
  await prepare?.(folder);
  fillCache(folder, guide);
  let printed = "";
  const check = (step, { code, stdout, stderr }) => {
    expect(code, `${step}\n${stderr}`).toBe(0);
    printed += stdout;
  };
  for (const { language, code, line } of codeBlocks(guide)) {
    const saved = /^(?:#|\/\/) ([\w-]+\.\w+)\n/.exec(code)?.[1];
    if (language === "sh") for (const command of commandsOf(code)) check(command, await runCommand(folder, command));
    else writeFiles(folder, { [saved ?? "step.js"]: code });
    if (language !== "sh" && !saved) check(`line ${line}`, node(["step.js"], folder));
  }
  for (const pattern of prints) expect(printed).toMatch(pattern);
  for (const file of writes) expect(readFileSync(join(folder, file)).length, file).toBeGreaterThan(0);
});
