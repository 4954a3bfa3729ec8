// Runs an exported text classifier in the browser. In this folder:
//   npx trencadis export <run> --format onnx --output public/models/classifier
//   npm install && npm start
// After an export with --dtype q8, add ?dtype=q8 to the address for the 8-bit copy.
import { env, pipeline } from "@huggingface/transformers";
import mjs from "onnxruntime-web/ort-wasm-simd-threaded.asyncify.mjs?url";
import wasm from "onnxruntime-web/ort-wasm-simd-threaded.asyncify.wasm?url";

// The model and the runtime come from this site alone. A cached model would hide a new export.
Object.assign(env, { allowLocalModels: true, allowRemoteModels: false, useBrowserCache: false });
env.backends.onnx.wasm!.wasmPaths = { mjs, wasm };

const text = document.querySelector<HTMLTextAreaElement>("#text")!;
const status = document.querySelector<HTMLElement>("#status")!;
const table = document.querySelector<HTMLTableElement>("#scores")!;

function show(scores: { label: string; score: number }[]): void {
  table.replaceChildren();
  for (const { label, score } of scores) {
    const row = table.insertRow();
    row.append(Object.assign(document.createElement("th"), { textContent: label }));
    row.insertCell().append(Object.assign(document.createElement("meter"), { value: score }));
    row.insertCell().textContent = `${(100 * score).toFixed(1)}%`;
  }
}

try {
  const dtype = new URLSearchParams(location.search).get("dtype") === "q8" ? "q8" : "fp32";
  const classify = await pipeline("text-classification", "classifier", { dtype });
  const update = async () => {
    const asked = text.value;
    table.ariaBusy = "true";
    const scores = await classify(asked, { top_k: null });
    if (asked !== text.value) return;
    show(scores);
    table.ariaBusy = "false";
  };
  await update();
  text.addEventListener("input", update);
  text.disabled = false;
  status.textContent = "";
} catch (error) {
  status.textContent = `The model in public/models/classifier did not load: ${(error as Error).message}`;
}
