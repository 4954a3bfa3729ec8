/** The two steps of INC, measure and quantize, under its names and under HQT's. */
import { z } from "zod";
import type { Model } from "../../nn/parts.js";
import { messageOf, UsageError, warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { checkModel, countHolders } from "../tensors/layers.js";
import { toConfig, type ConfigSource, type FP8Config } from "./config.js";
import { currentPlace } from "./file-names.js";
import { openLog } from "./log.js";
import { MeasuringRun } from "./measuring.js";
import { GENERATIONS, numericsOf, type Numerics } from "./numerics.js";
import { quantizeTarget } from "./quantized-modules.js";
import { planScales, type ScalePlan } from "./scale-plan.js";
import { patchForward, reportPatched, selectTargets, type Target } from "./targets.js";
import { writeWorkbook } from "./workbook.js";

const convertOptions = z.strictObject({ device: z.enum(GENERATIONS).optional() });

/** `device` is the generation to emulate. The default is the config's `device_for_scales`, or else Gaudi2. */
export type ConvertOptions = z.input<typeof convertOptions>;

export interface CalibrationReport {
  /** The names of the modules that were measured, or quantized. */
  modules: string[];
  /** The JSON file of measurements, after measuring. */
  measurements?: string;
  workbook?: string;
}

interface Conversion {
  modules: string[];
  numerics: Numerics;
  workbook?: Promise<string>;
}

export const measuringRuns = new WeakMap<Model, MeasuringRun>();
export const conversions = new WeakMap<Model, Conversion>();

function checkUnconverted(owner: string, model: Model): void {
  checkModel(owner, model);
  if (conversions.has(model)) throw new UsageError(`${owner}: the model is already quantized. Load it again first.`);
}

/** What ran after `finalizeCalibration` was not meant as calibration data, unless that is called again. */
function saveUnfinalized(model: Model): void {
  const run = measuringRuns.get(model);
  if (run?.hasUnsavedSamples && !run.isFinalized) run.save();
}

export function stopMeasuring(model: Model): void {
  saveUnfinalized(model);
  measuringRuns.get(model)?.stop();
  measuringRuns.delete(model);
}

function startWorkbook(config: FP8Config, targets: Target[], { measured, scales }: Partial<ScalePlan>) {
  const { dump_stats_xlsx_path: path, dynamic_quantization } = config.settings;
  if (!path) return undefined;
  const rows = targets.map(({ name, types }) => {
    const own = scales?.get(name);
    const lasting = own && dynamic_quantization ? { ...own, inputs: [], outputs: [] } : own;
    return { name, type: types[0], measured: measured?.get(name), scales: lasting };
  });
  return writeWorkbook(path, currentPlace(), rows);
}

/** Makes the model measure its tensors whenever it runs, whatever the config's mode. In place; returns the model. */
export function prepare<M extends Model>(model: M, source: ConfigSource): M {
  checkUnconverted("prepare", model);
  const given = toConfig(source);
  const config = given.with(given.settings.mode === "SHAPE" ? { observer: "shape" } : { mode: "MEASURE" });
  stopMeasuring(model);
  measuringRuns.set(model, new MeasuringRun(model, config, openLog()));
  return model;
}

/**
 * Writes what a prepared model has measured. The JSON and .npz files exist when this returns; only the workbook,
 * also that of `convert`, has to be awaited.
 */
export function finalizeCalibration(model: Model): Promise<CalibrationReport> {
  const [run, conversion] = [measuringRuns.get(model), conversions.get(model)];
  const report = async (known: CalibrationReport, workbook?: Promise<string>) => ({
    ...known,
    workbook: await workbook,
  });
  if (conversion) return report({ modules: conversion.modules }, conversion.workbook);
  if (!run) throw new UsageError("finalizeCalibration: the model is not measuring. Call prepare(model, config) first.");
  const { path, nodes } = run.save();
  run.isFinalized = true;
  const hasRanges = run.config.settings.observer !== "shape";
  const workbook = startWorkbook(run.config, run.targets, hasRanges ? { measured: nodes } : {});
  return report({ modules: [...nodes.keys()], measurements: path }, workbook);
}

/**
 * Quantizes the model from its measurement files, whatever the config's mode. In place; returns the model.
 * A prepared model needs no config, and first saves what it has measured if it was never finalized.
 */
export function convert<M extends Model>(model: M, source?: ConfigSource, options?: ConvertOptions): M {
  checkUnconverted("convert", model);
  const given = source ?? measuringRuns.get(model)?.config;
  if (given === undefined) throw new UsageError("convert needs a config, such as FP8Config.fromJsonFile(path).");
  const config = toConfig(given);
  const numerics = numericsOf(config, parseOptions("convert", convertOptions, options).device);
  const log = openLog();
  log("debug", `Configuration for ${numerics.device}: ${JSON.stringify(config)}`);
  saveUnfinalized(model);
  const targets = selectTargets(model, config);
  const plan = planScales(targets, config, numerics, log);
  stopMeasuring(model);
  const quantized = targets.filter(({ name }) => plan.scales.has(name));
  reportPatched(log, model, quantized);
  const holders = countHolders(model);
  for (const target of targets) {
    const [scales, complaint] = [plan.scales.get(target.name), plan.neverRan.get(target.name)];
    if (scales) quantizeTarget(target, scales, { config, numerics, holders });
    if (complaint === undefined) continue;
    patchForward(target, () => {
      throw new UsageError(complaint);
    });
  }
  const workbook = startWorkbook(config, quantized, plan);
  workbook?.catch((error) => warnOnce(messageOf(error)));
  conversions.set(model, { modules: quantized.map(({ name }) => name), numerics, workbook });
  return model;
}

const untouched = new WeakSet<Model>();

/** HQT's entry: prepares or converts as the config's mode says. The default config is the file in `QUANT_CONFIG`. */
export function prepModel<M extends Model>(model: M, source?: ConfigSource, options?: ConvertOptions): M {
  const given = source ?? process.env.QUANT_CONFIG;
  if (!given) throw new UsageError("prepModel needs a config. Set QUANT_CONFIG to its JSON file, or pass it.");
  const config = toConfig(given);
  if (config.measure) return prepare(model, config);
  if (config.quantize) return convert(model, config, options);
  untouched.add(model);
  return model;
}

/** HQT's name for `finalizeCalibration`. Scripts call it in every mode, NONE included. */
export function finishMeasurements(model: Model): Promise<CalibrationReport> {
  const isIdle = untouched.has(model) && !measuringRuns.has(model) && !conversions.has(model);
  return isIdle ? Promise.resolve({ modules: [] }) : finalizeCalibration(model);
}
