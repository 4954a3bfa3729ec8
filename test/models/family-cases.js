import { readdirSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { families, loadSafetensors, Network, nn } from "trencadis";
import "../../examples/dinov2/dinov2.ts";
import { readJson } from "./folders.js";

const ROOT = fileURLToPath(new URL("../fixtures/families", import.meta.url));
export const CASES = readdirSync(ROOT).filter((name) => !name.includes("."));
export const caseFolder = (name) => join(ROOT, name);

/** A module that holds a network, as a task does. */
export class Holder extends nn.Module {
  #network;

  constructor(options) {
    super();
    this.#network = new Network(this, options);
  }

  get network() {
    return this.#network;
  }

  forward(inputs) {
    return this.#network.forward(inputs);
  }
}

/** A tiny model that transformers saved, with its inputs and what transformers made of them. */
export function openCase(name, options) {
  const folder = caseFolder(name);
  const family = families().find(({ modelType }) => modelType === readJson(folder, "config.json").model_type);
  const [task] = Object.keys(family.heads);
  const { tensors: expected } = loadSafetensors(join(folder, "expected.safetensors"));
  const inBatch = (key, step) => expected[key] && tf.unstack(expected[key])[step % 2];
  const inputs = (step = 0) => ({
    inputIds: inBatch("input_ids", step),
    attentionMask: inBatch("attention_mask", step),
    tokenTypeIds: inBatch("token_type_ids", step),
    pixelValues: inBatch("pixel_values", step),
  });
  const labels = (step) => {
    const given = inBatch("labels", step);
    return task === "causalLM"
      ? tf.tensor(
          given.arraySync().map((row) => [...row.slice(1), -100]),
          given.shape,
          "int32",
        )
      : given;
  };
  /** What a decoder makes of padding that is out of reach of any token is not defined. */
  const unpadded = (x) => (task === "causalLM" ? x.mul(inputs().attentionMask.expandDims(2)) : x);
  const model = new Holder({ task, pretrained: folder, ...options }).eval();
  return { folder, family, task, expected, inputs, labels, unpadded, model };
}
