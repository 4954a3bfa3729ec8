import { existsSync, readFileSync, statSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { messageOf, UsageError } from "../support/errors.js";
import { writeFileAtomic } from "./atomic.js";
import { fileError } from "./files.js";
import { invalidJson } from "./json.js";
import { readTextFile } from "./text.js";

const SCHEME = "file://";
const MODEL_FILE = "model.json";
const WEIGHTS_FILE = "weights.bin";
const LEAST_BYTES = { bool: 1, uint8: 1, uint16: 2, float16: 2, int32: 4, float32: 4, string: 4, complex64: 8 };

/** tfjs-node takes all that follows the scheme as a path. A real URL, with escapes, is understood where only that exists. */
function toPath(url: string): string {
  if (process.platform === "win32" && /^file:\/\/\/[a-z]:/i.test(url)) return fileURLToPath(url);
  const literal = resolve(url.slice(SCHEME.length));
  if (existsSync(literal) || !/^file:\/\/\/.*%[0-9a-f]{2}/i.test(url)) return literal;
  return fileURLToPath(url);
}

async function save(folder: string, artifacts: tf.io.ModelArtifacts): Promise<tf.io.SaveResult> {
  const { weightData, weightSpecs, ...description } = artifacts;
  const weightsManifest = [{ paths: [WEIGHTS_FILE], weights: weightSpecs }];
  writeFileAtomic(
    join(folder, WEIGHTS_FILE),
    [weightData ?? []].flat().map((buffer) => new Uint8Array(buffer)),
  );
  writeFileAtomic(join(folder, MODEL_FILE), JSON.stringify({ ...description, weightsManifest }));
  return { modelArtifactsInfo: tf.io.getModelArtifactsInfoForJSON(artifacts) };
}

function readShard(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw fileError("read", path, error);
  }
}

/** tfjs would fill in the missing end of a short file with zeros. */
function readWeights(path: string, manifest: tf.io.WeightsManifestConfig): [tf.io.WeightsManifestEntry[], ArrayBuffer] {
  const specs = tf.io.getWeightSpecs(manifest);
  const shards = manifest.flatMap((group) => group.paths).map((shard) => readShard(join(dirname(path), shard)));
  const bytes = new Uint8Array(Buffer.concat(shards));
  const needed = specs.reduce(
    (total, { shape, dtype, quantization }) =>
      total + tf.util.sizeFromShape(shape) * LEAST_BYTES[quantization?.dtype ?? dtype],
    0,
  );
  if (bytes.length >= needed) return [specs, bytes.buffer];
  throw new UsageError(
    `The weight files of ${path} hold ${bytes.length} bytes, but it describes ${needed}. Save or copy the model again.`,
  );
}

function readDescription(path: string): tf.io.ModelJSON {
  const text = readTextFile(path);
  try {
    const description = JSON.parse(text) as tf.io.ModelJSON | null;
    if (description?.modelTopology) return description;
    throw new Error("it has no modelTopology");
  } catch (error) {
    if (error instanceof SyntaxError) throw invalidJson(path, text);
    throw new UsageError(`${path} is not the ${MODEL_FILE} of a saved model: ${messageOf(error)}.`);
  }
}

async function load(location: string): Promise<tf.io.ModelArtifacts> {
  const path = statSync(location, { throwIfNoEntry: false })?.isDirectory() ? join(location, MODEL_FILE) : location;
  return tf.io.getModelArtifactsForJSON(readDescription(path), async (manifest) => readWeights(path, manifest));
}

type Router = Parameters<typeof tf.io.registerSaveRouter>[0];

/** tfjs refuses a URL that two routers claim, so this one asks the others first. They may be registered before or after it. */
function fallbackRouter(findHandlers: (url: string) => tf.io.IOHandler[]): Router {
  let isAsking = false;
  const route = (url: string | string[]): tf.io.IOHandler | null => {
    if (isAsking || typeof url !== "string" || !url.startsWith(SCHEME)) return null;
    isAsking = true;
    try {
      if (findHandlers(url).length > 0) return null;
    } finally {
      isAsking = false;
    }
    return { save: (artifacts) => save(toPath(url), artifacts), load: () => load(toPath(url)) };
  };
  return route as Router; // The declared type leaves out the null that routers are meant to return.
}

/** Makes `model.save("file://…")` and `tf.loadLayersModel("file://…")` work without tfjs-node, on the same files. */
export function registerModelFiles(): void {
  tf.io.registerSaveRouter(fallbackRouter(tf.io.getSaveHandlers));
  tf.io.registerLoadRouter(fallbackRouter(tf.io.getLoadHandlers));
}
