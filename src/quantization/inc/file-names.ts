/** Where a calibration's files go. */
import { existsSync, mkdirSync, readdirSync, renameSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { currentWorld } from "../../distributed/index.js";
import { placement } from "../../distributed/launch/placement.js";
import { fileError } from "../../io/files.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { SCALE_METHODS } from "./scale-methods.js";

export interface Place {
  rank: number;
  size: number;
}

/** This process among the ranks of a run, ours or another launcher's. */
export function currentPlace(): Place {
  const world = currentWorld() ?? placement;
  if (world && world.size > 1) return { rank: world.rank, size: world.size };
  const { LOCAL_RANK, WORLD_SIZE } = process.env;
  if (!LOCAL_RANK || !WORLD_SIZE || LOCAL_RANK === "-1") return { rank: 0, size: 1 };
  const [rank, size] = [Number(LOCAL_RANK), Number(WORLD_SIZE)];
  if (Number.isInteger(rank) && Number.isInteger(size) && rank >= 0 && rank < size) return { rank, size };
  throw new UsageError(
    `LOCAL_RANK is "${LOCAL_RANK}" and WORLD_SIZE "${WORLD_SIZE}". The rank must be from 0 to the size less 1.`,
  );
}

export const rankSuffix = ({ rank, size }: Place): string => (size > 1 ? `_${rank}_${size}` : "");

function stemOf({ settings, source }: FP8Config): string {
  if (settings.dump_stats_path === "") {
    throw new UsageError(`${source}: dump_stats_path is empty. Give a folder and a prefix, such as "out/measure".`);
  }
  return `${settings.dump_stats_path}_hooks_${settings.observer}`;
}

/** These names lack their ending, since each file has a .json and a .npz. */
export function measurementBase(config: FP8Config, place: Place): string {
  return stemOf(config) + (config.settings.seperate_measure_files ? rankSuffix(place) : "");
}

export function scaleBase(config: FP8Config, place: Place, method = config.methods.default.name): string {
  return `${stemOf(config)}_${method.toUpperCase()}${rankSuffix(place)}`;
}

export const moduleListPath = (base: string): string => `${base}_mod_list.json`;

export interface MeasurementName extends Place {
  path: string;
  /** The name up to the observer. */
  stem: string;
}

/** The measurement files in a folder, with the rank that each name gives. */
export function listMeasurements(folder: string): MeasurementName[] {
  let names: string[];
  try {
    names = readdirSync(folder).sort();
  } catch (error) {
    throw fileError("read", folder, error);
  }
  return names.flatMap((name) => {
    const [, stem, rank = 0, size = 1] = /^(.*_hooks_maxabs(?:_per_channel)?)(?:_(\d+)_(\d+))?\.json$/.exec(name) ?? [];
    return stem === undefined ? [] : [{ path: join(folder, name), stem, rank: Number(rank), size: Number(size) }];
  });
}

/** The numbers of ranks for which this config has measurements. */
export function measuredSizes(config: FP8Config): number[] {
  const stem = stemOf(config);
  const found = existsSync(dirname(stem)) ? listMeasurements(dirname(stem)) : [];
  return [...new Set(found.filter((file) => file.stem === basename(stem)).map(({ size }) => size))];
}

/** Moves this rank's earlier measurements, and the scales made from them, into a dated folder. Returns it. */
export function backUpEarlierFiles(config: FP8Config, place: Place): string | undefined {
  const base = measurementBase(config, place);
  const bases = [base, ...SCALE_METHODS.map((method) => scaleBase(config, place, method))];
  const earlier = [moduleListPath(base), ...bases.flatMap((name) => [`${name}.json`, `${name}.npz`])].filter(
    existsSync,
  );
  if (earlier.length === 0) return undefined;
  const time = new Date().toISOString().replace(/[:.]/g, "-");
  const folder = join(dirname(base), `backup_${basename(config.settings.dump_stats_path)}_${time}`);
  try {
    mkdirSync(folder, { recursive: true });
    for (const path of earlier) renameSync(path, join(folder, basename(path)));
  } catch (error) {
    throw fileError("write", folder, error);
  }
  return folder;
}
