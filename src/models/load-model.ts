/** Opens a trained model from what it saved, with no recipe and no training file. It never runs code that a file names. */
import { existsSync, statSync } from "node:fs";
import { basename, join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import { loadSafetensors } from "../io/index.js";
import type { Module } from "../nn/index.js";
import { startInEvalMode } from "../nn/modes.js";
import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";
import { OpenCheckpoint } from "../trainer/checkpoints/checkpoint.js";
import { checkpointOfFolder } from "../trainer/run-folder.js";
import { CausalLM } from "./causal-lm.js";
import { CNNClassifier, MLPClassifier } from "./classifiers.js";
import { familyOf } from "./families/registry.js";
import { resolveModel } from "./hub/index.js";
import { CONFIG_FILE, readConfig } from "./pretrained/folder.js";
import type { LoadOptions } from "./pretrained/load.js";
import { ADAPTER_CONFIG_FILE, baseOfAdapter, isAdapterFolder, loadAdapter } from "./pretrained/peft.js";
import { WEIGHTS_FILE } from "./pretrained/weight-files.js";
import type { Classifier } from "./tasks/classifier.js";
import { ImageClassifier } from "./tasks/image-classifier.js";
import { checkTaskVersion, readTaskFile, TASK_FILE } from "./tasks/task-file.js";
import { TextClassifier } from "./tasks/text-classifier.js";
import { VisionTransformer } from "./vision-transformer.js";

const CLASSIFIERS = { MLPClassifier, CNNClassifier, VisionTransformer, TextClassifier, ImageClassifier };

/** The checkpoint that a run's folder, a folder of runs or a file stands for. */
export function findCheckpoint(run: string): string {
  if (!existsSync(run)) throw new UsageError(`There is no ${run}. Give a run's folder, or one of its checkpoints.`);
  if (!statSync(run).isDirectory()) {
    if (!/\.ya?ml$/i.test(run)) return run;
    throw new UsageError(`${run} is a recipe. Give the folder of its run, such as runs/version_0, or a checkpoint.`);
  }
  const last = checkpointOfFolder(run);
  if (last) return last;
  throw new UsageError(`${run} has no checkpoints/last.safetensors, and no run that has. Name a checkpoint file.`);
}

/** Whether a path is a run or a checkpoint, rather than a model's folder or its name on the hub. */
export function isRun(source: string): boolean {
  if (!existsSync(source)) return /^version_\d+$|\.safetensors$/.test(basename(source));
  return ![CONFIG_FILE, TASK_FILE, ADAPTER_CONFIG_FILE].some((file) => existsSync(join(source, file)));
}

function filled<Model extends Module>(model: Model, fill: (model: Model) => void): Model {
  try {
    fill(model);
    return startInEvalMode(model);
  } catch (error) {
    model.dispose();
    throw error;
  }
}

/** A classifier of the shape that its saved description gives. Its weights are still to be loaded. */
function buildClassifier(state: State, source: string): Classifier {
  const task = String(state.task);
  if (!Object.hasOwn(CLASSIFIERS, task)) {
    throw new UsageError(
      `${source} holds a ${task}, which is not built in. Build it in your program or recipe, and give the run as ckptPath.`,
    );
  }
  checkTaskVersion(state, source);
  const Type = CLASSIFIERS[task as keyof typeof CLASSIFIERS] as new (options: unknown, internals: object) => Classifier;
  // A path here would make a file from a stranger read other files, or download them.
  return new Type(
    { ...(state.options as State), ...("heads" in state && { pretrained: undefined }) },
    { heads: state.heads },
  );
}

function refuseLoadOptions(source: string, options: LoadOptions): void {
  const given = Object.entries(options).find(([, value]) => value !== undefined && value !== "auto");
  if (given) throw new UsageError(`${given[0]} is for Hugging Face models, and ${source} is not one. Remove it.`);
}

async function loadRun(run: string): Promise<Module> {
  const checkpoint = new OpenCheckpoint(findCheckpoint(run));
  const state = checkpoint.fitted[""];
  if (state?.task === undefined) {
    const cause =
      checkpoint.version === 1
        ? "is of the first format, which does not describe its model"
        : "is not of a built-in task";
    throw new UsageError(
      `${checkpoint.path} ${cause}. Use it with its recipe, as in "trencadis predict config.yaml --ckpt_path ${run}".`,
    );
  }
  if (state.task === "CausalLM") return CausalLM.fromCheckpoint(checkpoint.path);
  return filled(buildClassifier(state, checkpoint.path), (model) => checkpoint.loadModel(model));
}

/** A classifier from its base model and a folder of its adapters, which holds its head too. */
async function loadAdapted(folder: string, state: State, options: LoadOptions): Promise<Module> {
  const base = baseOfAdapter(folder);
  const { input } = familyOf(readConfig((await resolveModel(base.pretrained, { revision: base.revision })).folder));
  const model = input === "text" ? new TextClassifier(base, options) : new ImageClassifier(base, options);
  return filled(model, () => {
    model.loadFittedState(state);
    loadAdapter(model, folder).announceFresh(false);
  });
}

async function loadFolder(source: string, options: LoadOptions): Promise<Module> {
  const { folder } = await resolveModel(source, { revision: options.revision });
  const state = readTaskFile(folder);
  if (state?.options) {
    refuseLoadOptions(source, options);
    return filled(buildClassifier(state, source), (model) => {
      model.loadFittedState(state);
      tf.tidy(() => void model.loadStateDict(loadSafetensors(join(folder, WEIGHTS_FILE)).tensors));
    });
  }
  if (isAdapterFolder(folder))
    return state ? loadAdapted(folder, state, options) : CausalLM.fromPretrained(source, options);
  const config = readConfig(folder);
  const { heads, input } = familyOf(config);
  const architectures = [Reflect.get(config, "architectures") ?? []].flat();
  const head = input === "text" ? heads.sequenceClassification : heads.imageClassification;
  const isClassifier =
    head && (architectures.includes(head.architecture) || (architectures.length === 0 && !heads.causalLM));
  if (!isClassifier && heads.causalLM) return CausalLM.fromPretrained(source, options);
  const Type = input === "text" ? TextClassifier : ImageClassifier;
  const untrained = new UsageError(
    `${source} is ${architectures.length > 0 ? `a ${architectures[0]}` : "a model"} without a trained classifier. ` +
      `Fine-tune it first, as the pretrained model of ${input === "text" ? "a" : "an"} ${Type.name}.`,
  );
  if (!isClassifier) throw untrained;
  return filled<TextClassifier | ImageClassifier>(new Type({ pretrained: source }, options), (model) => {
    if (model.network.freshLayers.length > 0) throw untrained;
  });
}

/**
 * A trained model of a built-in task, in evaluation mode: from a run's folder, a folder of runs (the newest), a
 * checkpoint, an exported folder, or a name on the hub. For a language model, write `loadModel<CausalLM>(source)`.
 */
export async function loadModel<Model extends Classifier | CausalLM = Classifier>(
  source: string,
  options: LoadOptions = {},
): Promise<Model> {
  if (typeof source !== "string" || source === "")
    throw new UsageError("loadModel needs the path of a run or of a model's folder.");
  if (!isRun(source)) return (await loadFolder(source, options)) as Model;
  refuseLoadOptions(source, options);
  return (await loadRun(source)) as Model;
}
