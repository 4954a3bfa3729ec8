import { loadModel } from "../dist/src/cli/model-command.js";
import { PRETRAINED_MODEL } from "./contenders.js";
import { WORKLOADS } from "./inputs.js";

/** The pretrained model, loaded as `trencadis generate --precision` loads it, writes greedily. */
export async function llamaGeneration(name, { precision }) {
  const { prompt_tokens: length, new_tokens: maxNewTokens = 1 } = WORKLOADS[name];
  const { model, run } = await loadModel(PRETRAINED_MODEL, { precision });
  const prompt = Array.from({ length }, (_, index) => 1000 + index);
  return { run: () => void run(() => model.generate(prompt, { maxNewTokens, temperature: 0, ignoreEos: true })) };
}
