// Each contender is a process of its own, so that it has its own threads and its own peak memory.
import { spawn } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";

export const PEERS_HOME = process.env.PEERS_HOME ?? join(homedir(), ".cache/trencadis-peers");

export const PRETRAINED_MODEL = join(PEERS_HOME, "smollm2");

const here = (file) => fileURLToPath(new URL(file, import.meta.url));
export const PYTHON = join(PEERS_HOME, "venv/bin/python");

/** Holds PyTorch to the instructions that TRENCADIS_ISA holds us to. */
const TORCH_CAPS = {
  avx2: { ATEN_CPU_CAPABILITY: "avx2", ONEDNN_MAX_CPU_ISA: "AVX2", MKL_ENABLE_INSTRUCTIONS: "AVX2" },
  avx512: { ONEDNN_MAX_CPU_ISA: "AVX512_CORE", MKL_ENABLE_INSTRUCTIONS: "AVX512" },
  "avx512-bf16": { ONEDNN_MAX_CPU_ISA: "AVX512_CORE_BF16" },
};

export const ours = (name, options) => ({
  name,
  options,
  command: (workload) => [process.execPath, here("ours.js"), workload, JSON.stringify(options)],
});

export const torch = (precision, ...flags) => ({
  name: [
    "PyTorch",
    precision,
    ...flags.map((flag) => ({ "--compile": "compiled", "--grouped": "grouped" })[flag]),
  ].join(" "),
  needs: PYTHON,
  environment: {
    ...TORCH_CAPS[process.env.TRENCADIS_ISA],
    // Code that was compiled under one cap can crash under another.
    TORCHINDUCTOR_CACHE_DIR: join(PEERS_HOME, "inductor", process.env.TRENCADIS_ISA ?? "native"),
  },
  command: (workload, threads) => [
    PYTHON,
    here("peers/torch_peer.py"),
    workload,
    "--precision",
    precision,
    "--threads",
    threads,
    ...flags,
  ],
});

export const tfjsNode = {
  name: "tfjs-node",
  needs: join(PEERS_HOME, "js/node_modules/@tensorflow/tfjs-node/lib/napi-v8"),
  command: (workload) => [process.execPath, here("peers/tfjs_node_peer.js"), workload],
};

const pythonVersion = existsSync(PYTHON) ? readdirSync(join(PEERS_HOME, "venv/lib"))[0] : "";

export const llamaCpp = (precision) => ({
  name: `llama.cpp ${precision}`,
  needs: join(PEERS_HOME, "venv/lib", pythonVersion, "site-packages/llama_cpp"),
  command: (workload, threads) => [
    PYTHON,
    here("peers/llama_cpp_peer.py"),
    workload,
    "--precision",
    precision,
    "--threads",
    threads,
  ],
});

export const isInstalled = ({ needs }) => !needs || existsSync(needs);

export function start(contender, workload, threads) {
  const [command, ...args] = contender.command(workload, String(threads));
  const env = { ...process.env, TF_NUM_INTRAOP_THREADS: String(threads), ...contender.environment };
  const child = spawn(command, args, { env });
  let log = "";
  child.stderr.on("data", (text) => (log = (log + text).slice(-2000)));
  const answers = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  return {
    async runOnce() {
      child.stdin.write("\n");
      const { value, done } = await answers.next();
      if (done) throw new Error(`${contender.name} ended early:\n${log}`);
      return JSON.parse(value);
    },
    stop: () => child.stdin.end(),
  };
}
