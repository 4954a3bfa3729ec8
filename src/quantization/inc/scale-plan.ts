/** Settles every module's scales before any weight is changed. */
import { existsSync } from "node:fs";
import { listNames } from "../../nn/names.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { currentPlace, measuredSizes, measurementBase, moduleListPath, scaleBase } from "./file-names.js";
import type { Log } from "./log.js";
import { methodOf, moduleScales } from "./module-scales.js";
import type { Numerics } from "./numerics.js";
import { isFixed, methodsOf } from "./scale-methods.js";
import { readModuleList, readScales, writeScales, type Measurement, type ModuleScales } from "./stats-files.js";
import { isScaleFileCurrent, loadMeasurements, missingMeasurements, originOfScales } from "./stored-stats.js";
import type { Target } from "./targets.js";

export interface ScalePlan {
  scales: Map<string, ModuleScales>;
  measured?: Map<string, Measurement>;
  /** Modules that were watched but never ran, each with what to say if it runs now. */
  neverRan: Map<string, string>;
}

function settleUnmeasured(names: string[], base: string, config: FP8Config, log: Log): ScalePlan["neverRan"] {
  const lack = (lacking: string[]) => `${base}.json has no measurements of ${listNames(lacking, 3)}`;
  const fix = 'Measure again with data that runs them, blocklist them, or set "ignore_modules_wo_measures": true.';
  if (config.settings.ignore_modules_wo_measures) {
    if (names.length > 0) log("warning", `${lack(names)}, which stay in high precision.`);
    return new Map();
  }
  const list = moduleListPath(base);
  const watched = new Set(names.length > 0 && existsSync(list) ? readModuleList(list) : []);
  const unknown = names.filter((name) => !watched.has(name));
  if (unknown.length > 0) throw new UsageError(`${lack(unknown)}. ${fix}`);
  return new Map(names.map((name) => [name, `${lack([name])}, since it did not run then. ${fix}`]));
}

/** A check that needs no model, for use before a slow load. */
export function requireSomeMeasurements(config: FP8Config): void {
  if (config.settings.dynamic_quantization || methodsOf(config.methods).some(isFixed)) return;
  const place = currentPlace();
  const hasAny = measuredSizes(config).length > 0 || existsSync(`${scaleBase(config, place)}.json`);
  if (!hasAny) throw missingMeasurements(config, place);
}

export function planScales(targets: Target[], config: FP8Config, numerics: Numerics, log: Log): ScalePlan {
  const { dynamic_quantization, recalc_scales, observer } = config.settings;
  const compute = (target: Target, measured?: Measurement) =>
    [target.name, moduleScales(target, methodOf(config, target), numerics, measured)] as const;
  const needing = dynamic_quantization ? [] : targets.filter((target) => !isFixed(methodOf(config, target)));
  if (needing.length === 0) return { scales: new Map(targets.map((target) => compute(target))), neverRan: new Map() };
  if (observer === "shape") throw new UsageError(`${config.source}: shapes give no scales. Use the observer "maxabs".`);

  const place = currentPlace();
  const [base, scalePath] = [measurementBase(config, place), scaleBase(config, place)];
  const measured = existsSync(`${base}.json`) ? loadMeasurements(`${base}.json`, needing, config, place) : undefined;
  const origin = originOfScales(config, numerics, place, measured);
  const file = !recalc_scales && existsSync(`${scalePath}.json`) ? readScales(`${scalePath}.json`) : undefined;
  const isCurrent = file && isScaleFileCurrent(`${scalePath}.json`, file, origin, { targets, config, numerics });
  if (!measured && !isCurrent) throw missingMeasurements(config, place);
  if (file) log("info", `${isCurrent ? "Using" : "The settings or measurements have changed since"} ${scalePath}.json`);

  const scales = new Map(isCurrent ? file.nodes : []);
  const unmeasured = needing.filter(({ name }) => !scales.has(name) && !measured?.has(name));
  const neverRan = settleUnmeasured(
    unmeasured.map(({ name }) => name),
    base,
    config,
    log,
  );
  const fresh = targets.filter((target) => !scales.has(target.name) && !unmeasured.includes(target));
  for (const target of fresh) scales.set(...compute(target, measured?.get(target.name)));
  try {
    if (fresh.length > 0 && measured) {
      writeScales(scalePath, { localRank: place.size > 1 ? place.rank : null, origin, nodes: scales });
      log("info", `Wrote the scales of ${scales.size} modules to ${scalePath}.json`);
    }
  } catch (error) {
    if (!(error instanceof UsageError)) throw error;
    log("warning", `${error.message} The model is quantized without saving its scales.`);
  }
  return { scales, measured, neverRan };
}
