import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { UsageError, warnOnce } from "../support/errors.js";
import type { State } from "../support/state.js";
import type { DataContext, DataStage } from "./data-module.js";
import { type SplitRows, splitSamples } from "./held-out.js";
import { type Inputs, type Labels, type Origin, parseSignature, type Signature, signatureState } from "./signature.js";
import { checkShares, commonOptions, SplitData, type Splits } from "./split-data.js";
import { inputWidth } from "./table-inputs.js";
import { countClasses, coversLabels, statisticsOf, strataOf, type Targets } from "./targets.js";

const DEFAULT_VAL_SHARE = 0.1;
const SPLIT_OF = { fit: "train", validate: "val", test: "test", predict: "predict" } as const;

const path = z.string().min(1).optional().meta({ path: true });

/** The options that say where each split comes from. `noun` is what a path names. */
export const splitOptions = (noun: string) => ({
  valShare: commonOptions.valShare(DEFAULT_VAL_SHARE),
  testShare: commonOptions.testShare,
  valPath: path.describe(`A ${noun} to validate on, in place of valShare.`),
  testPath: path.describe(`A ${noun} to test on, in place of testShare.`),
  predictPath: path.describe(`A ${noun} to predict. It needs no labels.`),
  splitSeed: z.int().nonnegative().default(0).describe("Chooses the held-out samples, whatever the run's seed."),
  stratify: z.boolean().optional().describe("Hold out the same share of each class. On by default."),
  shuffle: commonOptions.shuffle,
});

export type SplitSettings = z.output<z.ZodObject<ReturnType<typeof splitOptions>>> & {
  path?: string | string[];
  batchSize: number;
};

/** What one `setup` has to read, and what it must agree with. */
export interface Request extends DataContext {
  stage: DataStage;
  /** What the model or its checkpoint already has. */
  known: Partial<Signature>;
  /** Whether weights were trained with `known`, so that a fit may not learn its own. */
  isBinding: boolean;
  /** Undefined if a file of the stage's own is enough, so that the training data may be gone. */
  trainingPaths?: string[];
  /** The other splits to read, each with its path. */
  others: [split: "val" | "test" | "predict", path: string][];
  notify(message: string): void;
}

const inputShapeOf = (inputs: Inputs) =>
  inputs.kind === "table" ? [inputWidth(inputs)] : inputs.kind === "image" ? [...inputs.crop, 3] : undefined;

export type Prepared = { signature: Signature; splits: Splits };

/** The base of the data modules whose samples have classes or amounts. It keeps them the same in every later run. */
export abstract class LabeledData<B> extends SplitData<B> {
  /** How inputs and labels are encoded, after `setup`. */
  signature?: Signature;
  protected abstract override readonly settings: SplitSettings;
  #restored?: Signature;
  #preparedFor?: { tokenizer: unknown; isReleasedSplit: boolean; isLearned: boolean };

  /** The name of each class index, after `setup`; undefined for a numeric target. */
  get classes(): string[] | undefined {
    const labels = this.signature?.labels;
    return labels?.task === "regression" ? undefined : labels?.names;
  }

  protected abstract prepare(request: Request): Prepared | Promise<Prepared>;

  protected checkSources(): void {
    const { path, valPath, testPath, predictPath } = this.settings;
    const owner = this.constructor.name;
    if (!(path ?? valPath ?? testPath ?? predictPath))
      throw new UsageError(`${owner} needs path, the data to train on.`);
    checkShares(owner, this.#shares());
  }

  override fittedState(): State | undefined {
    return this.signature && signatureState(this.signature);
  }

  override loadFittedState(state: State): void {
    this.#restored = parseSignature(state, `The state of ${this.constructor.name}`);
  }

  /** Synchronous, unless the files can only be read asynchronously. */
  override setup(stage: DataStage = "fit", context: DataContext = {}): void | Promise<void> {
    const restored = this.#restored;
    this.#restored = undefined;
    const given = restored ?? context.model?.signature ?? {};
    const known = given.labels || stage === "fit" ? given : (this.signature ?? given);
    const preparedFor = {
      tokenizer: context.tokenizer,
      isReleasedSplit: context.checkpointVersion === 1,
      isLearned: !known.labels,
    };
    if (this.#isPrepared(stage, known, preparedFor)) return;
    const isBinding = restored !== undefined || stage !== "fit";
    const request = { notify: console.error, ...context, stage, known, isBinding, ...this.#sources(stage, known) };
    const keep = ({ signature, splits }: Prepared) => {
      [this.signature, this.splits, this.#preparedFor] = [signature, splits as Splits<B>, preparedFor];
      this.sizes = { inputShape: inputShapeOf(signature.inputs), numClasses: signature.labels.names.length };
    };
    const prepared = this.prepare(request);
    return prepared instanceof Promise ? prepared.then(keep) : keep(prepared);
  }

  #isPrepared(
    stage: DataStage,
    known: Partial<Signature>,
    now: { tokenizer: unknown; isReleasedSplit: boolean },
  ): boolean {
    const before = this.#preparedFor;
    if (!before || before.tokenizer !== now.tokenizer || before.isReleasedSplit !== now.isReleasedSplit) return false;
    const split = stage === "predict" && !this.settings.predictPath ? "train" : SPLIT_OF[stage];
    if (!this.splits?.[split]) return false;
    if (!known.labels)
      return before.isLearned && (!known.inputs || isDeepStrictEqual(known.inputs, this.signature?.inputs));
    return isDeepStrictEqual(known, this.signature);
  }

  #sources(stage: DataStage, known: Partial<Signature>): Pick<Request, "trainingPaths" | "others"> {
    const { path, valPath, testPath, predictPath } = this.settings;
    const paths = Object.entries({ val: valPath, test: testPath, predict: predictPath });
    const others = paths.filter(([, file]) => file !== undefined) as Request["others"];
    const own = others.filter(([split]) => split === SPLIT_OF[stage]);
    if (known.labels && known.inputs && own.length > 0) return { others: own };
    if (path !== undefined) return { trainingPaths: [path].flat(), others };
    const fix = own.length > 0 ? "Give ckptPath, a trained run, to take the classes from." : "Set it.";
    throw new UsageError(`${this.constructor.name} has no path, the data to train on. ${fix}`);
  }

  #shares(): { valShare: number; testShare: number } {
    const { valShare, testShare, valPath, testPath } = this.settings;
    return { valShare: valPath ? 0 : valShare, testShare: testPath ? 0 : testShare };
  }

  /** The model's labels where they must or can stay, and otherwise those that `find` reads from the data. */
  protected chooseLabels({ known, isBinding }: Request, find: () => Labels): Labels {
    if (known.labels && isBinding) return known.labels;
    const found = find();
    if (!known.labels || !coversLabels(known.labels, found)) return found;
    return { ...known.labels, columns: found.columns, separator: found.separator };
  }

  /** Splits the training data, and fills in what the labels take from its training part. */
  protected holdOut(request: Request, source: Pick<Origin, "name" | "fingerprint">, given: Labels, targets: Targets) {
    const { known, stage, isBinding, checkpointVersion } = request;
    const { splitSeed, valShare, testShare, valPath, testPath } = this.settings;
    if (valPath && ![0, DEFAULT_VAL_SHARE].includes(valShare)) request.notify("valPath takes the place of valShare.");
    if (testPath && testShare > 0) request.notify("testPath takes the place of testShare.");
    // Checkpoints of format 1 were trained on splits that ignored the classes.
    const stratify = this.settings.stratify ?? known.origin?.stratify ?? checkpointVersion !== 1;
    const origin: Origin = { ...source, ...this.#shares(), splitSeed, stratify };
    const splitAs = (settings: Origin): SplitRows =>
      splitSamples(source.name, targets.length, settings, settings.stratify ? strataOf(given, targets) : undefined);
    const rows = splitAs(origin);
    if (known.origin) warnOfTrainedSamples(known.origin, origin, stage, rows, splitAs);
    if (stage !== "fit" && known.labels) return { rows, labels: given, origin: known.origin ?? null };
    // A head that has learned amounts keeps their scale.
    const learnsScale =
      given.task === "regression" &&
      !(known.labels?.task === "regression" && (isBinding || coversLabels(known.labels, given)));
    const scale = learnsScale ? statisticsOf(rows.train.map((row) => targets[row] as number)) : {};
    const labels = { ...given, ...scale, samples: rows.train.length, counts: countClasses(given, targets, rows.train) };
    return { rows, labels, origin };
  }
}

/** Scores on samples that the model was trained on look better than they are. */
export function warnOfTrainedSamples(
  trained: Origin,
  now: Origin,
  stage: DataStage,
  rows: SplitRows,
  splitAs: (origin: Origin) => SplitRows,
): void {
  if (stage === "predict") return;
  const split = stage === "test" ? "test" : "val";
  if (rows[split].length === 0) return;
  const fix = `To score other samples, set ${split}Path.`;
  if (trained.fingerprint !== now.fingerprint) {
    if (trained.name !== now.name) return;
    return warnOnce(`${now.name} has changed since training, so its held-out samples may have been trained on. ${fix}`);
  }
  const seen = new Set(splitAs(trained).train);
  const count = rows[split].filter((row) => seen.has(row)).length;
  if (count === 0) return;
  const changed = (["valShare", "testShare", "splitSeed", "stratify"] as const).filter(
    (key) => trained[key] !== now[key],
  );
  const before = changed.map((key) => `${key} ${trained[key]}`).join(" and ");
  warnOnce(
    `${count} of the ${rows[split].length} held-out samples were trained on, because training had ${before}. ${fix}`,
  );
}
