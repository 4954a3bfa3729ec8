/** Opens the model of a run, for the commands that take a run wherever they take a model's folder. */
import { existsSync, mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { removeFolder } from "../io/remove.js";
import { familyOf } from "../models/families/registry.js";
import { resolveModel } from "../models/hub/index.js";
import { AutoModel, CausalLM } from "../models/index.js";
import { findCheckpoint, isRun, loadModel } from "../models/load-model.js";
import { CONFIG_FILE, readConfig } from "../models/pretrained/folder.js";
import { isAdapterFolder } from "../models/pretrained/peft.js";
import type { Module } from "../nn/index.js";
import { UsageError } from "../support/errors.js";
import { OpenCheckpoint } from "../trainer/checkpoints/checkpoint.js";
import { buildJob } from "./recipe/build.js";
import { BUILT_IN_CLASSES } from "./recipe/classes.js";
import { resolveRecipe } from "./recipe/recipe.js";

function findRecipe(checkpoint: string): string {
  const path = join(dirname(checkpoint), "..", "config.yaml");
  if (existsSync(path)) return path;
  throw new UsageError(
    `There is no ${path}, which says what model ${checkpoint} is of. Give its recipe to export, with --config.`,
  );
}

/** For a checkpoint that cannot describe its model: one of the first format, or of the user's own class. */
async function buildFromRecipe(checkpoint: OpenCheckpoint, recipe = findRecipe(checkpoint.path)): Promise<Module> {
  const { model } = buildJob(await resolveRecipe([{ path: recipe }]), { wholeModel: true });
  try {
    checkpoint.loadModel(model);
    // The first format does not list the end tokens that the fit added.
    if (model instanceof CausalLM) CausalLM.prototype.setup.call(model, "fit");
    return model.eval();
  } catch (error) {
    model.dispose();
    throw error;
  }
}

/** A classifier is built again from its config, so it no longer knows which model it started from. */
function describesItself({ fitted }: OpenCheckpoint, needsBase: boolean): boolean {
  const { task, blueprint } = fitted[""] ?? {};
  return task === "CausalLM" ? Boolean(blueprint) : !needsBase && BUILT_IN_CLASSES.has(String(task));
}

/** Whether a model was saved bare or with a head for pretraining, so that its use is to give hidden states. */
async function lacksTask(source: string, revision?: string): Promise<boolean> {
  const { folder } = await resolveModel(source, { revision });
  if (!existsSync(join(folder, CONFIG_FILE))) return false;
  const config = readConfig(folder);
  const known = Object.values(familyOf(config).heads).map(({ architecture }) => architecture.toLowerCase());
  const saved = [config.architectures ?? []].flat().map((name) => `${name}`.toLowerCase());
  return saved.some((name) => !known.includes(name) && /(model|formaskedlm|forpretraining)$/.test(name));
}

export async function openTrainedModel(
  source: string,
  { config, revision, format }: { config?: string; revision?: string; format?: string },
): Promise<{ model: Module; checkpoint?: string }> {
  if (!isRun(source)) {
    if (config) throw new UsageError(`--config is for a run, and ${source} is not one. Remove it.`);
    const load = format === "onnx" && (await lacksTask(source, revision)) ? AutoModel.fromPretrained : loadModel;
    return { model: await load(source, { dtype: "auto", revision }) };
  }
  if (revision) throw new UsageError(`--revision is for a name on the hub, and ${source} is a run. Remove it.`);
  const checkpoint = new OpenCheckpoint(resolve(findCheckpoint(source)));
  const model = await (config || !describesItself(checkpoint, format === "peft")
    ? buildFromRecipe(checkpoint, config)
    : loadModel(checkpoint.path));
  return { model, checkpoint: checkpoint.path };
}

export const isRunOrAdapter = (source: string): boolean => isRun(source) || isAdapterFolder(source);

export async function openLanguageModel(source: string): Promise<CausalLM> {
  const { model } = await openTrainedModel(source, {});
  if (model instanceof CausalLM) return model;
  model.dispose();
  throw new UsageError(
    `${source} holds a ${model.constructor.name}, which does not generate text. Use "trencadis predict".`,
  );
}

/** Quantizing and splitting happen as a folder's weights are read, so for those a run is exported first. */
export async function withExportedFolder<T>(source: string, action: (folder: string) => Promise<T>): Promise<T> {
  const model = await openLanguageModel(source);
  const folder = mkdtempSync(join(tmpdir(), "trencadis-export-"));
  try {
    try {
      model.savePretrained(folder, { dtype: "float32" });
    } finally {
      model.dispose();
    }
    return await action(folder);
  } finally {
    removeFolder(folder);
  }
}
