/** Identifies a pretrained model by its weight files, so that a checkpoint of adapters can name it and find it again. */
import { createHash } from "node:crypto";
import { closeSync, existsSync, statSync } from "node:fs";
import { resolve } from "node:path";
import { openForReading, readBytes } from "../../io/files.js";
import { isWithin } from "../../nn/names.js";
import type { PretrainedFiles } from "../../nn/pretrained-origin.js";
import { UsageError } from "../../support/errors.js";
import { type Base, baseReader, describeBase } from "../../trainer/checkpoints/base.js";
import { familyOf } from "../families/registry.js";
import { snapshotOrigin } from "../hub/cache.js";
import { isHubName, resolveModelSync } from "../hub/index.js";
import { readConfig } from "./folder.js";
import { SavedWeights } from "./saved-weights.js";
import { WeightFiles } from "./weight-files.js";

const CHUNK_BYTES = 2 ** 22;
/** By the files' paths, sizes and times, so that each checkpoint does not read them again. */
const hashes = new Map<string, string>();

function stampOf(paths: string[]): string {
  const stats = paths.map((path) => statSync(path, { throwIfNoEntry: false }));
  return JSON.stringify(stats.map((each, index) => [paths[index], each?.ino, each?.size, each?.mtimeMs]));
}

function hashFiles(paths: string[]): string {
  const hash = createHash("sha256");
  for (const path of paths) {
    const { descriptor } = openForReading(path);
    try {
      for (let chunk; (chunk = readBytes(descriptor, CHUNK_BYTES, null)).length > 0;) hash.update(chunk);
    } finally {
      closeSync(descriptor);
    }
  }
  return hash.digest("hex");
}

/** Call it while the weights are read. The files are hashed only if a checkpoint asks. */
export function pretrainedFiles(folder: string): PretrainedFiles {
  const files = new WeightFiles(folder);
  const paths = files.shards.map(({ path }) => resolve(path)).sort();
  files.close();
  const stamp = stampOf(paths);
  const sha256 = () => {
    if (!hashes.has(stamp) && stampOf(paths) === stamp) hashes.set(stamp, hashFiles(paths));
    return stampOf(paths) === stamp ? hashes.get(stamp) : undefined;
  };
  return { folder: resolve(folder), ...snapshotOrigin(folder), sha256 };
}

function findFolder(base: Base): string {
  const { folder, name, revision } = base;
  if (existsSync(folder)) return folder;
  if (name && isHubName(name)) return resolveModelSync(name, { revision }).folder;
  throw new UsageError(
    `It holds adapters for ${folder}, which is gone. Put that model back, or use the run's recipe with its new place as pretrained.`,
  );
}

baseReader.read = (base, wanted) => {
  const folder = findFolder(base);
  const config = readConfig(folder);
  const inHead = wanted.flatMap(({ source }) => (isWithin(source, familyOf(config).backbone.field) ? [] : [source]));
  const saved = new SavedWeights(folder, config, inHead);
  try {
    if (pretrainedFiles(folder).sha256() !== base.sha256) {
      throw new UsageError(`Its adapters were trained on ${describeBase(base)}, whose weights have changed since.`);
    }
    return wanted.map(({ source, storage }) => saved.read(source, storage));
  } finally {
    saved.close();
  }
};
