// Trains recipes/chat.yaml, and asks its questions here, in llama.cpp and in PEFT: node bench/chat.js [model] [--run RUN]
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import { loadModel } from "trencadis";
import { finish } from "../dist/src/models/generation.js";
import { PRETRAINED_MODEL, PYTHON } from "./contenders.js";
import { nodeLlamaCpp, withGguf } from "./llama-cpp.js";

const MAX_TOKENS = 48;
const here = (file) => fileURLToPath(new URL(file, import.meta.url));
const { values: flags, positionals } = parseArgs({ allowPositionals: true, options: { run: { type: "string" } } });
const [pretrained = PRETRAINED_MODEL] = positionals;
const lines = readFileSync(here("../recipes/chats.jsonl"), "utf8").trim().split("\n");
const [questions, answers] = [0, 1].map((turn) => lines.map((line) => JSON.parse(line).messages[turn].content));

const scratch = mkdtempSync(join(tmpdir(), "trencadis-"));
process.on("exit", () => rmSync(scratch, { recursive: true }));
const askProcess = (...command) =>
  JSON.parse(execFileSync(command[0], command.slice(1), { stdio: ["ignore", "pipe", "inherit"] }));
const trencadis = (...words) => askProcess(process.execPath, here("../bin/trencadis.js"), ...words, "--json");

async function askHere(source) {
  const model = await loadModel(source);
  const replies = questions.map((content) => {
    const { text, finishReason } = finish(
      model.stream([{ role: "user", content }], { maxNewTokens: MAX_TOKENS, temperature: 0 }),
    );
    return { text, stopped: finishReason === "end_token" };
  });
  model.dispose();
  return replies;
}

/** With the file's own chat template, tokenizer and end tokens. */
const askLlamaCpp = (path) =>
  withGguf(path, async (model, contextSequence) => {
    const { JinjaTemplateChatWrapper, LlamaChatSession } = nodeLlamaCpp;
    const chatWrapper = new JinjaTemplateChatWrapper({ template: model.fileInfo.metadata.tokenizer.chat_template });
    const session = new LlamaChatSession({ contextSequence, chatWrapper });
    const replies = [];
    for (const question of questions) {
      session.setChatHistory([]);
      const { responseText, stopReason } = await session.promptWithMeta(question, {
        maxTokens: MAX_TOKENS,
        repeatPenalty: false,
      });
      replies.push({ text: responseText, stopped: stopReason === "eogToken" });
    }
    return replies;
  });

function report(where, replies, expected = answers.length) {
  const right = replies.filter(({ text, stopped }, at) => stopped && text === answers[at]);
  console.log(
    `${right.length === expected ? "ok    " : "FAILED"} ${where}: ${right.length} of ${answers.length} answers are exact, and end`,
  );
  if (right.length === expected) return;
  process.exitCode = 1;
  for (const reply of replies) if (!right.includes(reply)) console.log(`       ${JSON.stringify(reply)}`);
}

report("before training", await askHere(pretrained), 0);
const settings = ["--model.pretrained", pretrained, "--trainer.default_root_dir", scratch];
const run = flags.run ?? trencadis("fit", here("../recipes/chat.yaml"), ...settings).log_dir;
report("here, from the run", await askHere(run));

for (const dtype of ["float16", "q8_0"]) {
  const { output } = trencadis(
    "export",
    run,
    "--format",
    "gguf",
    "--dtype",
    dtype,
    "--output",
    join(scratch, `${dtype}.gguf`),
  );
  report(`llama.cpp, ${dtype} (${Math.round(statSync(output).size / 1e6)} MB)`, await askLlamaCpp(output));
}

const { output: adapters } = trencadis("export", run, "--format", "peft", "--output", join(scratch, "adapters"));
report("PEFT", askProcess(PYTHON, here("peers/peft_peer.py"), adapters, JSON.stringify(questions)));
report("here, from the adapters", await askHere(adapters));
