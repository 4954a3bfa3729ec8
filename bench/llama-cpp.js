// llama.cpp, through the ready-built binaries of node-llama-cpp that bench/peers/setup.sh installs.
import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { PEERS_HOME } from "./contenders.js";

const ENTRY = join(PEERS_HOME, "llama-js/node_modules/node-llama-cpp/dist/index.js");
if (!existsSync(ENTRY)) throw new Error("node-llama-cpp is missing. Run bench/peers/setup.sh node-llama-cpp.");

export const nodeLlamaCpp = await import(pathToFileURL(ENTRY));
const llama = await nodeLlamaCpp.getLlama({ gpu: false, build: "never", logLevel: "error" });

/** Gives `use` the model in a GGUF file, and an empty sequence. */
export async function withGguf(modelPath, use) {
  const model = await llama.loadModel({ modelPath });
  try {
    // Its default is at least four threads, which spin and all but stop on fewer cores.
    const threads = Number(process.env.TRENCADIS_NUM_THREADS ?? availableParallelism());
    const context = await model.createContext({ contextSize: 256, threads, flashAttention: false });
    return await use(model, context.getSequence());
  } finally {
    await model.dispose();
  }
}
