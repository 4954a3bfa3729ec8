/** One measuring run on one model. */
import { accessSync, constants, mkdirSync } from "node:fs";
import { dirname } from "node:path";
import { fileError } from "../../io/files.js";
import type { Model } from "../../nn/parts.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { backUpEarlierFiles, currentPlace, measurementBase, moduleListPath } from "./file-names.js";
import type { Log } from "./log.js";
import { ModuleObserver } from "./observers.js";
import { writeJson, writeMeasurements, type Measurement } from "./stats-files.js";
import { patchForward, reportPatched, runPatched, selectTargets, type Target } from "./targets.js";

function checkDestination(config: FP8Config): void {
  const { dynamic_quantization, seperate_measure_files } = config.settings;
  if (dynamic_quantization) {
    throw new UsageError(`${config.source}: dynamic_quantization needs no measurements. Go straight to quantizing.`);
  }
  if (!seperate_measure_files && currentPlace().size > 1) {
    throw new UsageError(
      `${config.source}: with seperate_measure_files false, every rank would write the same file. ` +
        'Measure with it true, then merge the files with "trencadis unify".',
    );
  }
  const folder = dirname(measurementBase(config, currentPlace()));
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
  } catch (error) {
    throw fileError("write", folder, error);
  }
}

export class MeasuringRun {
  readonly targets: Target[];
  isFinalized = false;
  readonly #observers: ModuleObserver[];
  readonly #undos: (() => void)[];
  /** The first module to run. Each of its calls starts a sample. */
  #first?: ModuleObserver;
  #savedAt?: number;

  constructor(
    model: Model,
    readonly config: FP8Config,
    private readonly log: Log,
  ) {
    this.targets = selectTargets(model, config);
    checkDestination(config);
    this.#observers = this.targets.map((target) => new ModuleObserver(target, config));
    this.#undos = this.#observers.map((observer) =>
      patchForward(observer.target, (original, args) => {
        if (observer === (this.#first ??= observer)) this.#saveAtInterval();
        const output = runPatched(observer.target, observer, original, args);
        observer.calls++;
        return output;
      }),
    );
    reportPatched(log, model, this.targets);
  }

  get samples(): number {
    return this.#first?.calls ?? 0;
  }

  get hasUnsavedSamples(): boolean {
    return this.samples > (this.#savedAt ?? 0);
  }

  #saveAtInterval(): void {
    const interval = this.config.settings.calibration_sample_interval;
    if (interval > 0 && this.samples % interval === 0 && this.hasUnsavedSamples) this.save();
  }

  /** Modules that never ran are left out. */
  measurements(): Map<string, Measurement> {
    const used = this.#observers.filter(({ calls }) => calls > 0);
    return new Map(used.map((observer) => [observer.target.name, observer.measurement()]));
  }

  /** Returns the JSON file's path, and what it holds. */
  save(): { path: string; nodes: Map<string, Measurement> } {
    if (this.samples === 0) throw new UsageError("Nothing was measured. Run the model on some data after prepare.");
    const { config, log, samples } = this;
    const [nodes, place] = [this.measurements(), currentPlace()];
    // Only now, so that a run which fails leaves the earlier files in use.
    const backup = this.#savedAt === undefined ? backUpEarlierFiles(config, place) : undefined;
    if (backup) log("info", `Moved the earlier files to ${backup}`);
    const base = measurementBase(config, place);
    const file = { localRank: place.size > 1 ? place.rank : null, nodes, origin: { world_size: place.size } };
    const counted = config.settings.calibration_sample_interval > 0 ? { samples } : {};
    writeMeasurements(base, { ...file, ...counted }, config.settings.observer === "shape" ? "Shape" : "DynamicRange");
    writeJson(
      moduleListPath(base),
      this.targets.map(({ name }) => name),
    );
    this.#savedAt = samples;
    log("info", `Wrote the measurements of ${nodes.size} modules to ${base}.json`);
    return { path: `${base}.json`, nodes };
  }

  stop(): void {
    for (const undo of this.#undos.splice(0)) undo();
  }
}
