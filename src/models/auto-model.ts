import { resolve } from "node:path";
import { startInEvalMode } from "../nn/modes.js";
import { withoutWeights } from "../nn/placeholders.js";
import { backboneRules, origins, type Backbone } from "./families/backbone.js";
import { parseConfig } from "./families/config.js";
import type { ByFamily } from "./families/family.js";
import "./families/index.js";
import { familyOf } from "./families/registry.js";
import { resolveModel } from "./hub/index.js";
import { checkFitsInMemory, initialize } from "./pretrained/empty-model.js";
import { readConfig } from "./pretrained/folder.js";
import { fillFromFolder, type LoadOptions } from "./pretrained/load.js";

/** Gives the backbone of any family, without a head. Its `forward` returns the last hidden states. */
export const AutoModel = {
  /** Loads a model from the Hugging Face hub or a folder, one weight at a time. It is in evaluation mode. */
  async fromPretrained(source: string, options?: LoadOptions): Promise<Backbone & ByFamily> {
    const { folder, revision } = await resolveModel(source, { revision: options?.revision });
    const config = readConfig(folder);
    const { architecture, build } = familyOf(config).backbone;
    const model = withoutWeights(() => build(config));
    const target = { model, config, architecture, isBare: true, shardRules: () => backboneRules(config) };
    fillFromFolder(folder, target, options);
    origins.set(model, { folder: resolve(folder), revision });
    return startInEvalMode(model);
  },

  /** Makes fresh weights, from the keys of a config.json. */
  fromConfig(keys: object): Backbone & ByFamily {
    const config = parseConfig(keys);
    const model = withoutWeights(() => familyOf(config).backbone.build(config));
    checkFitsInMemory("config", model, "float32", "Use smaller sizes.");
    initialize(model);
    return model;
  },
};
