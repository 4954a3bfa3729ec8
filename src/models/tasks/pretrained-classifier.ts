import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import type { ModelInput } from "../../data/raw-inputs.js";
import {
  type Inputs,
  type Labels,
  namedLabels,
  parseSignature,
  type Signature,
  type Task,
} from "../../data/signature.js";
import type { ShardRule } from "../../distributed/planning/rules.js";
import { withEvalMode } from "../../nn/modes.js";
import { isWithin } from "../../nn/names.js";
import { assignCopy, copyOf } from "../../nn/variables.js";
import { AdamW } from "../../optim/index.js";
import { addLora, loraOptions } from "../../quantization/lora/adapters.js";
import { setQuantizedWeight, widenWeight } from "../../quantization/tensors/layers.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import type { State } from "../../support/state.js";
import type { Stage, TrainerEvent } from "../../trainer/events.js";
import type { OptimizerConfig, SetupContext } from "../../trainer/training-module.js";
import type { ModelConfig, ModelInputs, ProblemType } from "../families/index.js";
import { pretrainedSchema, revisionSchema } from "../hub/index.js";
import { announceFresh, Network } from "../network.js";
import type { LoadOptions } from "../pretrained/load.js";
import { dtypeSchema } from "../pretrained/saved-weights.js";
import type { Extras, SaveOptions } from "../pretrained/save.js";
import { Classifier } from "./classifier.js";
import { classWeightOption } from "./losses.js";
import { type Prediction, predictionsOf } from "./predictions.js";
import { readTaskFile, TASK_FILE } from "./task-file.js";

const BACKBONE_RATE = 5e-5;
const ADAPTER_RATE = 5e-4;
const HEAD_RATE = 1e-3;

const PROBLEM_TYPES: Record<Task, ProblemType> = {
  classification: "single_label_classification",
  "multi-label": "multi_label_classification",
  regression: "regression",
};

export const pretrainedOptions = {
  pretrained: pretrainedSchema.optional(),
  revision: revisionSchema.optional(),
  config: z
    .record(z.string(), z.unknown())
    .optional()
    .describe(
      "The keys of a config.json: all of them for fresh weights, or those to change in the pretrained model's.",
    ),
  dtype: dtypeSchema.optional().describe("How pretrained weights are stored. By default, float32."),
  classes: z
    .array(z.string())
    .min(2)
    .optional()
    .describe("Class names, for batches of your own. A data module supplies them."),
  classWeight: classWeightOption,
  freezeBackbone: z.boolean().default(false).describe("Train only the head, which is faster and suits few samples."),
  unfreezeAtEpoch: z
    .int()
    .positive()
    .optional()
    .describe("Train only the head for this many epochs, and then everything."),
  lora: loraOptions.optional().describe("Freezes the backbone and trains low-rank adapters. Exporting merges them."),
};

export type PretrainedSettings = z.output<z.ZodObject<typeof pretrainedOptions>>;

/** What `fromPretrained` and `loadModel` add to a constructor's options. */
export interface Internals extends LoadOptions {
  /** The layers that were heads in training. A checkpoint is about to fill every weight. */
  heads?: string[];
}

/** What transformers takes a model's outputs to be. */
function labelsInConfig({ problem_type: type }: ModelConfig, names: string[]): Labels {
  if (type === PROBLEM_TYPES["multi-label"]) return namedLabels("multi-label", names);
  return namedLabels(type === "regression" || names.length === 1 ? "regression" : "classification", names);
}

/** A classifier over any model family that has a head for it. Its parameters have transformers' names. */
export abstract class PretrainedClassifier<Xs extends ModelInput> extends Classifier<Xs> {
  /** @internal It has no layers of its own: they are fields of this module. */
  readonly network: Network;
  readonly #settings: PretrainedSettings;
  readonly #heads?: string[];
  /** Also if it was built again from a checkpoint, which names no pretrained model. */
  #isPretrained: boolean;
  /** The parameters that wait for `unfreezeAtEpoch`. What the user froze is not among them. */
  #frozen?: string[];
  /** The layers with random weights that the user has been told of, or that training has since changed. */
  #announced = new Set<string>();

  protected constructor(
    task: "sequenceClassification" | "imageClassification",
    settings: PretrainedSettings,
    { heads, ...load }: Internals,
  ) {
    super(settings.classWeight);
    const { pretrained, revision, config, dtype, classes, lora, freezeBackbone, unfreezeAtEpoch } = settings;
    const owner = this.constructor.name;
    if (!pretrained && !config)
      throw new UsageError(`${owner} needs pretrained, a model's name or folder, or config for fresh weights.`);
    if (!pretrained && (dtype || revision))
      throw new UsageError(`${owner}: dtype and revision are for pretrained weights. Remove them.`);
    if (lora && (freezeBackbone || unfreezeAtEpoch)) {
      throw new UsageError(`${owner}: lora freezes the backbone itself. Remove freezeBackbone and unfreezeAtEpoch.`);
    }
    this.#settings = settings;
    this.#heads = heads;
    this.#isPretrained = pretrained !== undefined;
    const problemType = (config?.problem_type as ProblemType | undefined) ?? PROBLEM_TYPES.classification;
    const labels = classes && { labels: classes, problemType };
    const building = { task, pretrained, config, isQuiet: true, isFilledLater: heads !== undefined };
    this.network = new Network(this, { ...building, ...labels, dtype, revision, ...load });
    if (lora) addLora(this, lora);
  }

  /** Ends a subclass's constructor: takes the inputs and labels that the folder describes, or else `inputs`. */
  protected start(inputs: Inputs): void {
    const { network } = this;
    const saved = network.folder && !this.#settings.classes && readTaskFile(network.folder)?.signature;
    const own = saved ? parseSignature(saved, `${network.folder}/${TASK_FILE}`) : undefined;
    // Someone may have trained the folder further, or renamed its classes, in Python.
    if (own && String(own.labels.names) === String(network.labels)) {
      this.#rescaleHead(own.labels, "to deviations");
      return this.adopt(own);
    }
    const hasLabels =
      this.#settings.classes || (network.folder ? network.freshLayers.length === 0 : network.config.id2label);
    this.adopt({ inputs, ...(hasLabels ? { labels: labelsInConfig(network.config, network.labels) } : {}) });
  }

  get config(): ModelConfig {
    return this.network.config;
  }

  get outputCount(): number {
    return this.network.labels.length;
  }

  override outputHeads(): string[] {
    return this.#heads ?? this.network.outputHeads();
  }

  tensorParallelPlan(): ShardRule[] {
    return this.network.shardRules();
  }

  /** Logits [batch, classes], or the predicted numbers [batch, 1]. */
  forward(inputs: ModelInputs | tf.Tensor): tf.Tensor {
    const run = () => tf.tidy(() => this.inUnitsOfLabel(this.network.forward(inputs)));
    // A frozen backbone keeps its batch statistics too, and drops nothing out.
    return this.#frozen && this.training ? withEvalMode(this.network.backbone, run) : run();
  }

  override predictStep({ xs }: { xs: Xs }): Prediction[] {
    return predictionsOf(this.forward(xs), this.labels);
  }

  /** AdamW as fine-tuning usually takes it: the head learns faster than the backbone, and only matrices decay. */
  override configureOptimizers(): OptimizerConfig {
    const backboneRate = !this.#isPretrained ? HEAD_RATE : this.#settings.lora ? ADAPTER_RATE : BACKBONE_RATE;
    const inBackbone = new Set(this.#backboneParameters());
    const groups = [true, false].flatMap((isBackbone) =>
      [true, false].map((decays) => ({
        parameters: this.namedParameters()
          .filter(([name, { rank }]) => inBackbone.has(name) === isBackbone && rank > 1 === decays)
          .map(([, parameter]) => parameter),
        lr: isBackbone ? backboneRate : HEAD_RATE,
        weightDecay: decays ? 0.01 : 0,
      })),
    );
    return new AdamW(
      groups.filter(({ parameters }) => parameters.length > 0),
      { lr: backboneRate },
    );
  }

  override setup(stage: Stage, context?: SetupContext): void {
    super.setup(stage, context);
    this.announceFresh(context?.checkpointVersion === undefined && this.trainer?.isGlobalZero !== false);
    const { freezeBackbone, unfreezeAtEpoch } = this.#settings;
    if (stage === "fit" && (freezeBackbone || unfreezeAtEpoch)) this.#freezeBackbone();
  }

  onTrainEpochStart({ epoch }: TrainerEvent<"trainEpochStart">): void {
    if (!this.#frozen || epoch < (this.#settings.unfreezeAtEpoch ?? Infinity)) return;
    if (this.#frozen.length > 0) this.unfreeze(this.#frozen);
    this.#frozen = undefined;
  }

  onFitEnd({ reason }: TrainerEvent<"fitEnd">): void {
    const { unfreezeAtEpoch } = this.#settings;
    if (!this.#frozen || !unfreezeAtEpoch || reason === "interrupted") return;
    warnOnce(
      `The fit ended before unfreezeAtEpoch (${unfreezeAtEpoch}), so only the head has trained. Lower it, or train longer.`,
    );
  }

  override loadFittedState(state: State): void {
    this.#isPretrained ||= state.isPretrained === true;
    super.loadFittedState(state);
  }

  override trainingSettings(): object {
    const { freezeBackbone, unfreezeAtEpoch } = this.#settings;
    return { ...super.trainingSettings(), freezeBackbone, unfreezeAtEpoch };
  }

  /** @internal Says once which layers start from random weights. */
  announceFresh(isWanted = true): this {
    const { pretrained } = this.#settings;
    const fresh = this.network.freshLayers.filter((path) => !this.#announced.has(path));
    if (pretrained && isWanted) announceFresh(pretrained, fresh);
    this.#announced = new Set(this.network.freshLayers);
    return this;
  }

  protected blueprint(): object {
    const options = { config: this.network.config, lora: this.#settings.lora };
    return {
      options: JSON.parse(JSON.stringify(options)),
      heads: this.outputHeads(),
      isPretrained: this.#isPretrained,
    };
  }

  protected adapt({ labels }: Partial<Signature>): void {
    if (!labels) return;
    const { classes } = this.#settings;
    if (classes && String(classes) !== String(labels.names)) {
      throw new UsageError(
        `${this.constructor.name}: classes is ${classes}, but the data has ${labels.names.slice(0, 30)}. Remove classes.`,
      );
    }
    const isSame =
      labelsInConfig(this.config, this.network.labels).task === labels.task &&
      String(labels.names) === String(this.network.labels);
    if (!isSame || !this.config.id2label) this.network.setLabels(labels.names, PROBLEM_TYPES[labels.task]);
  }

  /** Writes a folder that transformers loads. Its head gives amounts in their own units, as transformers expects. */
  protected save(folder: string, extras: Extras, options?: SaveOptions): void {
    const [layer, hasAmounts] = [this.network.lastLayer, this.labels.task === "regression"];
    // Rescaling a quantized weight would round it again.
    const quantized = hasAmounts ? widenWeight(layer) : undefined;
    const { weight, bias } = layer;
    const variables = hasAmounts && bias ? [weight, bias] : [];
    const originals = variables.map(copyOf);
    try {
      this.#rescaleHead(this.labels, "to units");
      this.network.save(folder, { ...extras, files: { ...extras.files, [TASK_FILE]: this.taskFile() } }, options);
    } finally {
      variables.forEach((variable, at) => assignCopy(variable, originals[at]));
      tf.dispose(originals);
      if (quantized) {
        setQuantizedWeight(layer, quantized);
        weight.dispose();
      }
    }
  }

  #rescaleHead({ mean, std }: Labels, direction: "to units" | "to deviations"): void {
    if (mean === 0 && std === 1) return;
    const { weight, bias } = this.network.lastLayer;
    if (!bias)
      throw new UsageError(`The head of ${this.config.model_type} has no bias, so it cannot be saved with amounts.`);
    const [factor, shift] = direction === "to units" ? [std, mean] : [1 / std, -mean / std];
    tf.tidy(() => {
      assignCopy(weight, tf.mul(weight, factor));
      assignCopy(bias, tf.add(tf.mul(bias, factor), shift));
    });
  }

  #backboneParameters(): string[] {
    const heads = this.outputHeads();
    return this.namedParameters().flatMap(([name]) => (heads.some((head) => isWithin(name, head)) ? [] : [name]));
  }

  #freezeBackbone(): void {
    const parameters = new Map(this.namedParameters());
    this.#frozen ??= this.#backboneParameters().filter((name) => parameters.get(name)!.trainable);
    if (this.#frozen.length > 0) this.freeze(this.#frozen);
  }
}
