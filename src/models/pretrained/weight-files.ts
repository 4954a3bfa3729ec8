import { existsSync, readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { SafetensorsFile } from "../../io/index.js";
import { isRecord, readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";

export const WEIGHTS_FILE = "model.safetensors";
export const INDEX_FILE = "model.safetensors.index.json";
/** Starts the name of each file of a quantized model. Under the usual names, transformers would ignore the scales. */
export const QUANTIZED_PREFIX = "quantized-";

const COMPARED_ROWS = 256;

function shardNames(folder: string): string[] {
  const hasFiles = (prefix: string) =>
    [WEIGHTS_FILE, INDEX_FILE].some((name) => existsSync(join(folder, prefix + name)));
  const prefix = ["", QUANTIZED_PREFIX].find(hasFiles) ?? "";
  if (existsSync(join(folder, prefix + WEIGHTS_FILE))) return [prefix + WEIGHTS_FILE];
  const index = join(folder, prefix + INDEX_FILE);
  if (!existsSync(index)) {
    const other = readdirSync(folder).find((name) => /^(pytorch_model.*\.bin|.*\.(pth?|gguf))$/i.test(name));
    const fix = other ? `${other} is never read: convert it to safetensors.` : "Copy or download the model again.";
    throw new UsageError(`${folder} has neither ${WEIGHTS_FILE} nor ${INDEX_FILE}. ${fix}`);
  }
  const { weight_map: map } = readJsonObject(index);
  if (!isRecord(map)) throw new UsageError(`${index} has no weight_map. Copy or download it again.`);
  return [...new Set(Object.values(map))].map((name) => {
    if (typeof name === "string" && name === basename(name)) return name;
    throw new UsageError(`${index} names the shard ${JSON.stringify(name)}, which is not a file of that folder.`);
  });
}

function openShard(path: string): SafetensorsFile {
  if (!existsSync(path)) throw new UsageError(`${path} is missing, and ${INDEX_FILE} lists it. Copy or download it.`);
  try {
    return SafetensorsFile.open(path);
  } catch (error) {
    if (!(error instanceof UsageError) || error.cause) throw error;
    throw new UsageError(`${error.message} Copy or download it again.`, { cause: error });
  }
}

/** A folder's safetensors files as one. Every shard is checked before any weight is read. */
export class WeightFiles {
  readonly shards: SafetensorsFile[] = [];
  readonly #byName = new Map<string, SafetensorsFile>();

  constructor(readonly folder: string) {
    try {
      for (const name of shardNames(folder)) this.#add(openShard(join(folder, name)));
    } catch (error) {
      this.close();
      throw error;
    }
  }

  #add(shard: SafetensorsFile): void {
    this.shards.push(shard);
    for (const name of shard.names) {
      const other = this.#byName.get(name);
      if (other) throw new UsageError(`"${name}" is in both ${other.path} and ${shard.path}. Copy the model again.`);
      this.#byName.set(name, shard);
    }
  }

  get names(): string[] {
    return [...this.#byName.keys()];
  }

  has(name: string): boolean {
    return this.#byName.has(name);
  }

  fileOf(name: string): SafetensorsFile {
    const file = this.#byName.get(name);
    if (file) return file;
    const where = this.shards.length === 1 ? this.shards[0].path : join(this.folder, INDEX_FILE);
    throw new UsageError(
      `${where} lacks "${name}", which config.json calls for. Use the config and weights of one model.`,
    );
  }

  /** Compares two matrices some rows at a time, so that neither is held whole. */
  areEqual(...names: [string, string]): boolean {
    const [first, second] = names.map((name) => this.fileOf(name).info(name));
    if (first.dtype !== second.dtype || String(first.shape) !== String(second.shape)) return false;
    const [rows] = first.shape;
    const step = Math.min(rows, COMPARED_ROWS);
    const buffers = names.map(() => new Uint8Array(((first.offsets[1] - first.offsets[0]) / rows) * step));
    for (let row = 0; row < rows; row += step) {
      const slice = { axis: 0, ranges: [[row, Math.min(step, rows - row)]] } as const;
      const [a, b] = names.map((name, at) => this.fileOf(name).readBytes(name, slice, buffers[at]));
      if (Buffer.compare(a, b) !== 0) return false;
    }
    return true;
  }

  close(): void {
    for (const shard of this.shards) shard.close();
  }
}
