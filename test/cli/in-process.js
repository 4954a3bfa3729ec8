import { format } from "node:util";
import { expect, vi } from "vitest";
import { parse } from "yaml";
import { main } from "../../src/cli/main.js";

/** Runs the command line in `folder`, without the cost of a process. */
export async function cli(folder, ...argv) {
  const output = { stdout: "", stderr: "" };
  const [home, random] = [process.cwd(), Math.random];
  const printTo =
    (stream) =>
    (...parts) =>
      process[stream].write(`${format(...parts)}\n`);
  const spies = [
    ...["stdout", "stderr"].map((name) =>
      vi.spyOn(process[name], "write").mockImplementation((text) => !!(output[name] += text)),
    ),
    vi.spyOn(console, "log").mockImplementation(printTo("stdout")),
    ...["warn", "error"].map((name) => vi.spyOn(console, name).mockImplementation(printTo("stderr"))),
  ];
  process.chdir(folder);
  try {
    const code = await main(argv);
    return { code, ...output };
  } finally {
    process.chdir(home);
    Math.random = random;
    for (const spy of spies) spy.mockRestore();
  }
}

async function succeed(folder, ...argv) {
  const { code, stdout, stderr } = await cli(folder, ...argv);
  expect(code, stderr).toBe(0);
  return stdout;
}

export const results = async (folder, ...argv) => JSON.parse(await succeed(folder, ...argv, "--json"));
export const printedConfig = async (folder, ...argv) => parse(await succeed(folder, "fit", ...argv, "--print_config"));

export const TEXT_RECIPE = `seed_everything: 7
trainer:
  max_steps: 2
  enable_progress_bar: false
model:
  class_path: CausalLM
  init_args:
    config: { hidden_size: 8, intermediate_size: 8, num_hidden_layers: 1, num_attention_heads: 2 }
data:
  class_path: TextData
  init_args:
    path: book.txt
    seq_len: 8
    batch_size: 2
optimizer:
  class_path: AdamW
  init_args:
    lr: 1e-3
`;

export const TEXT_JOB = {
  "recipe.yaml": TEXT_RECIPE,
  "book.txt": "The whale surfaced, and the boats gave chase. ".repeat(6),
};
