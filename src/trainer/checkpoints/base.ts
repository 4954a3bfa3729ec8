/** A checkpoint of a model with adapters leaves out the frozen pretrained weights, and names the files that hold them. */
import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { BYTES_PER_VALUE, type Storage, storageOf } from "../../backend/index.js";
import { hasChange } from "../../nn/changes.js";
import type { Module } from "../../nn/index.js";
import { originOf, type PretrainedFiles } from "../../nn/pretrained-origin.js";
import { UsageError } from "../../support/errors.js";

const storageSchema = z.enum(Object.keys(BYTES_PER_VALUE) as Storage[]);
const baseSchema = z.object({
  folder: z.string(),
  name: z.string().optional(),
  revision: z.string().optional(),
  sha256: z.string(),
  weights: z.record(z.string(), z.object({ source: z.string().optional(), storage: storageSchema })),
});
export const basesSchema = z.array(baseSchema);
export type Base = z.output<typeof baseSchema>;

/** Reads weights from a base's own files, after checking them. Reading models is a layer above, which fills this in. */
export const baseReader: { read?(base: Base, wanted: { source: string; storage: Storage }[]): tf.Tensor[] } = {};

export const describeBase = ({ folder, name, revision }: Omit<PretrainedFiles, "sha256">): string =>
  name ? `${name} at revision ${revision}` : folder;

export function findBases(module: Module): Base[] | undefined {
  if (!module.namedModules().some(([, part]) => hasChange(part, "adapter"))) return undefined;
  const bases = new Map<PretrainedFiles, Base | undefined>();
  for (const [name, variable] of Object.entries(module.stateDict())) {
    const { files, source } = originOf(variable) ?? {};
    if (!files || (variable as tf.Variable).trainable) continue;
    if (!bases.has(files)) {
      const sha256 = files.sha256();
      bases.set(files, sha256 === undefined ? undefined : { ...files, sha256, weights: {} });
    }
    const base = bases.get(files);
    if (base) base.weights[name] = { source, storage: storageOf(variable) };
  }
  const found = [...bases.values()].filter((base) => base !== undefined);
  return found.length > 0 ? found : undefined;
}

/**
 * The weights that a checkpoint left out: the module's own variable where it holds that very base, and otherwise a tensor
 * from the base's files. Call it in `tf.tidy`.
 */
export function weightsOfBase(base: Base, module: Module, notify: (message: string) => void): [string, tf.Tensor][] {
  const variables = new Map(Object.entries(module.stateDict()));
  const hashes = new Map<PretrainedFiles, string | undefined>();
  const held: [string, tf.Tensor][] = [];
  const toRead: { name: string; source: string; storage: Storage }[] = [];
  for (const [name, { source, storage }] of Object.entries(base.weights)) {
    const variable = variables.get(name);
    const [files, own] = [variable && originOf(variable)?.files, variable && storageOf(variable)];
    if (files && !hashes.has(files)) hashes.set(files, files.sha256());
    if (files && hashes.get(files) !== base.sha256) {
      throw new UsageError(
        `Its adapters were trained on ${describeBase(base)}, and ${describeBase(files)} now has other weights. Use the base that they were trained on.`,
      );
    }
    const isQuantized = [own, storage].some((each) => each && BYTES_PER_VALUE[each] === 1);
    if (!variable || (isQuantized && own !== storage) || (!files && source === undefined)) {
      throw new UsageError(
        `It leaves "${name}" to its base, ${describeBase(base)}, but this model does not hold it as the training did. ` +
          "Build the model from that base, with the same adapters and quantization.",
      );
    }
    if (files && own !== storage)
      notify(`The adapters were trained on a base in ${storage}, and this one is in ${own}.`);
    if (files) held.push([name, variable]);
    else toRead.push({ name, source: source as string, storage });
  }
  const read = toRead.length > 0 ? (baseReader.read?.(base, toRead) ?? []) : [];
  return [...held, ...read.map((tensor, index): [string, tf.Tensor] => [toRead[index].name, tensor])];
}
