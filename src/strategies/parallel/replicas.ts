import { createHash } from "node:crypto";
import * as tf from "@tensorflow/tfjs";
import { tensorBytes } from "../../backend/index.js";
import type { Group } from "../../distributed/index.js";
import type { Module } from "../../nn/index.js";
import { UsageError } from "../../support/errors.js";

export const variablesOf = (module: Module): tf.Variable[] =>
  [...module.namedParameters(), ...module.namedBuffers()].map(([, variable]) => variable);

/** Gives a variable the values that it has on the group's first rank. */
export function copyFromFirstRank(group: Group, variable: tf.Variable): void {
  if (group.size === 1 || variable.dtype === "string" || variable.dtype === "complex64") return;
  const first = group.broadcast<tf.Tensor>(variable);
  if (group.rank > 0) variable.assign(first);
  first.dispose();
}

/** Keeps buffers, such as running statistics, equal to the first rank's. Those that never change are never sent. */
export class BufferMirror {
  readonly #buffers: tf.Variable[];
  #seen: object[];

  constructor(
    private readonly group: Group,
    module: Module,
  ) {
    this.#buffers = module.namedBuffers().map(([, buffer]) => buffer);
    this.#seen = this.#buffers.map(({ dataId }) => dataId);
  }

  update(): void {
    if (this.#buffers.length === 0) return;
    const own = this.#buffers.map(({ dataId }, index) => dataId !== this.#seen[index]);
    const changes = this.group.allGatherValues(own, "sharing buffers");
    this.#buffers.forEach((buffer, index) => {
      if (changes.some((changed) => changed[index])) copyFromFirstRank(this.group, buffer);
    });
    this.#seen = this.#buffers.map(({ dataId }) => dataId);
  }
}

function fingerprint(batch: unknown): string | undefined {
  const hash = createHash("sha256");
  const digestTensors = (_: string, value: unknown) =>
    value instanceof tf.Tensor ? (hash.update(tensorBytes(value)), value.shape) : value;
  try {
    return hash.update(JSON.stringify(batch, digestTensors)).digest("hex");
  } catch {
    return undefined; // A batch with string tensors or cycles is not compared.
  }
}

/** Ranks that each hold a part of one model would give nonsense, without any error, on different inputs. */
export function requireSameBatch(group: Group, batch: unknown): void {
  if (group.size === 1 || new Set(group.allGatherValues(fingerprint(batch), "comparing batches")).size === 1) return;
  throw new UsageError(
    "Tensor-parallel ranks need the same batches, but theirs differ. Call seedEverything() before making the data.",
  );
}
