/** Reads the files of an earlier run, and refuses those that belong to another model or set-up. */
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { listNames } from "../../nn/names.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { measuredSizes, measurementBase, type Place } from "./file-names.js";
import { largest, methodOf, weightScaleOf } from "./module-scales.js";
import { amaxOf, type Numerics, type Scale } from "./numerics.js";
import { KINDS } from "./patched-modules.js";
import { readMeasurements, type Measurement, type ModuleScales, type Origin, type StatsFile } from "./stats-files.js";
import { weightOf, type Target } from "./targets.js";

/** The same weight may have been read in another precision, of which bfloat16 is the coarsest. */
const TOLERANCE = 2 ** -7;
const differs = (a: number, b: number) => Math.abs(a - b) > TOLERANCE * Math.max(a, b);
const brief = (value: number) => Number(value.toPrecision(5));
const ranks = (count: number | string) => (`${count}` === "1" ? "1 rank" : `${count} ranks`);

const MEASURE = '"trencadis measure", or prepare and finalizeCalibration';

export function missingMeasurements(config: FP8Config, place: Place): UsageError {
  const base = measurementBase(config, place);
  const others = measuredSizes(config).filter((size) => size !== place.size);
  let fix = `Measure first, with the same dump_stats_path: ${MEASURE}.`;
  if (existsSync(`${base}.npz`)) fix = "The .npz beside it is a pickle, which is never read. Copy the .json too.";
  else if (others.length > 0) {
    const remedy = others.some((size) => size > place.size)
      ? 'Merge them with "trencadis unify"'
      : 'Share a single file with "seperate_measure_files": false';
    fix = `Those in that folder were made on ${ranks(others.join(" or "))}, but this run has ${place.size}. ${remedy}, or measure again.`;
  }
  return new UsageError(`There are no measurements at ${base}.json. ${fix}`);
}

function findMisfit(target: Target, measured: Measurement, isShared: boolean): string | undefined {
  const { kind } = target.patch;
  const weight = weightOf(target);
  if (measured.inputs.length < KINDS[kind].inputs || measured.outputs.length < KINDS[kind].outputs) {
    return `"${target.name}" lacks tensors that a ${kind} module has`;
  }
  if (!weight || !measured.weight) return undefined;
  const [there, here] = [largest(measured.weight), amaxOf(weight)[0]];
  // One rank's slice of a weight may well lack its largest value.
  if (!differs(there, here) || (isShared && here < there)) return undefined;
  return `the largest weight of "${target.name}" is ${brief(there)} there and ${brief(here)} here`;
}

export function loadMeasurements(path: string, targets: Target[], config: FP8Config, place: Place) {
  const { nodes, origin } = readMeasurements(path);
  const isShared = !config.settings.seperate_measure_files && place.size > 1;
  if (origin && origin.world_size !== place.size && !isShared) {
    throw new UsageError(
      `${path} was made on ${ranks(origin.world_size)}, but this run has ${place.size}. Use "trencadis unify", or measure again.`,
    );
  }
  const refuse = (misfit: string): never => {
    throw new UsageError(
      `${path} was measured on another model: ${misfit}. Measure this one (${MEASURE}), or change dump_stats_path.`,
    );
  };
  if (!targets.some(({ name }) => nodes.has(name))) {
    const [there, here] = [[...nodes.keys()], targets.map(({ name }) => name)].map((names) => listNames(names, 2));
    refuse(`it has ${there || "no modules"}, and none of ${here}`);
  }
  for (const target of targets) {
    const measured = nodes.get(target.name);
    const misfit = measured && findMisfit(target, measured, isShared);
    if (misfit) refuse(misfit);
  }
  return nodes;
}

const digest = (value: unknown) => createHash("sha256").update(JSON.stringify(value)).digest("hex").slice(0, 16);

export function originOfScales(
  config: FP8Config,
  numerics: Numerics,
  place: Place,
  measured?: Map<string, Measurement>,
): Origin {
  const { generation, fp8, high, fullScale } = numerics;
  const settings = digest([config.methods, generation, fp8, high]);
  return { world_size: place.size, fp8_max: fullScale, settings, measurements: measured && digest([...measured]) };
}

const SCALE_COUNTS = { linear: 1, matmul: 2, kv_cache: 1, softmax: 0, fused_sdpa: 4 };

function hasLayoutOf(target: Target, { inputs, outputs, weight }: ModuleScales): boolean {
  const { kind, outputAxis = 0 } = target.patch;
  const channels = weightOf(target)?.shape.at(outputAxis);
  const fitsWeight = typeof weight === "object" ? weight.length === channels : (weight === undefined) === !channels;
  const activations = KINDS[kind].outputs > 0 ? [...inputs, outputs[0]] : inputs;
  return fitsWeight && inputs.length === SCALE_COUNTS[kind] && activations.every((scale) => typeof scale === "number");
}

function findOtherWeightScale(target: Target, stored: Scale, config: FP8Config, numerics: Numerics) {
  const method = methodOf(config, target);
  // A search may settle a near tie differently on the card.
  if (method.weight.scale_value_type === "OPT") return undefined;
  const [there, here] = [stored, weightScaleOf(target, method, numerics) as Scale].map((scale) =>
    typeof scale === "number" ? [scale] : [...scale],
  );
  const at = there.findIndex((scale, i) => differs(scale, here[i] ?? here[0]));
  if (at < 0) return undefined;
  const ours = `${brief(here[at] ?? here[0])} with a maximum of ${numerics.fullScale}`;
  return `the weight scale of "${target.name}" is ${brief(there[at])} there, and would be ${ours} here`;
}

/** Whether a scale file may be used. If not and it cannot be made again unasked, this throws. */
export function isScaleFileCurrent(
  path: string,
  file: StatsFile<ModuleScales>,
  wanted: Origin,
  { targets, config, numerics }: { targets: Target[]; config: FP8Config; numerics: Numerics },
): boolean {
  const refuse = (misfit: string): never => {
    const fix = wanted.measurements ? 'Delete it, or set "recalc_scales": true' : `Measure again: ${MEASURE}`;
    throw new UsageError(`${path} was made for another model, device or setting: ${misfit}. ${fix}.`);
  };
  const { origin } = file;
  const isVouchedFor = origin !== undefined && wanted.measurements !== undefined;
  if (isVouchedFor && (origin.settings !== wanted.settings || origin.measurements !== wanted.measurements))
    return false;
  if (origin && origin.fp8_max !== wanted.fp8_max)
    refuse(`its FP8 maximum is ${origin.fp8_max}, and here it is ${wanted.fp8_max}`);
  if (origin && origin.settings !== wanted.settings) refuse("its backoffs, methods or hp_dtype are not this config's");
  for (const target of targets) {
    const stored = file.nodes.get(target.name);
    if (!stored) continue;
    if (!hasLayoutOf(target, stored)) refuse(`the scales of "${target.name}" do not fit that module`);
    const misfit = !isVouchedFor && stored.weight && findOtherWeightScale(target, stored.weight, config, numerics);
    if (misfit) refuse(misfit);
  }
  return true;
}
