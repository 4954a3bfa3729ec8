import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { loadSafetensors, saveSafetensors } from "../../io/index.js";
import { removeFile } from "../../io/remove.js";
import type { TensorReader } from "../../io/safetensors.js";
import { messageOf, UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import { decodeState, encodeState, STATE_PREFIX } from "./state-codec.js";

const FORMAT_VERSION = 2;
const READABLE_VERSIONS = ["1", "2"];
const VERSION_KEY = "trencadis.checkpoint_version";
const STATE_KEY = "trencadis.state";

export interface Checkpoint {
  /** Parameters and buffers under their names in the module. */
  weights: Record<string, tf.Tensor>;
  /** The model's settings and fitted state, and unless it was saved with `weightsOnly`, all that a fit needs to resume. */
  state?: State;
}

function readState(
  path: string,
  tensors: Record<string, tf.Tensor>,
  metadata: Record<string, string>,
): State | undefined {
  const version = metadata[VERSION_KEY];
  if (version !== undefined && !READABLE_VERSIONS.includes(version)) {
    throw new UsageError(
      `${path} has checkpoint format ${version}, and this Trencadis reads up to format ${FORMAT_VERSION}. Upgrade Trencadis.`,
    );
  }
  if (metadata[STATE_KEY] === undefined) return undefined;
  const read = (name: string) => {
    if (!Object.hasOwn(tensors, name)) throw new Error(`the tensor "${name}" is missing`);
    return tensors[name];
  };
  try {
    return decodeState(JSON.parse(metadata[STATE_KEY]), read) as State;
  } catch (error) {
    throw new UsageError(`The training state in ${path} is damaged (${messageOf(error)}). Use another checkpoint.`);
  }
}

/** Stores a checkpoint as one safetensors file, atomically. A subclass in `plugins` can store it another way. */
export class CheckpointIO {
  static readonly options = z.strictObject({});

  constructor(options?: z.input<typeof CheckpointIO.options>) {
    parseOptions(new.target.name, CheckpointIO.options, options);
  }

  /** The tensors are the live ones: read them before returning, and do not dispose them. */
  saveCheckpoint({ weights, state }: Checkpoint, path: string): void {
    const clash = Object.keys(weights).find((name) => name.startsWith(STATE_PREFIX));
    if (clash)
      throw new UsageError(`Cannot save the weight "${clash}": names that start with "${STATE_PREFIX}" are reserved.`);
    tf.tidy(() => {
      const tensors = new Map(Object.entries(weights));
      // transformers opens only files whose "format" it knows.
      const metadata: Record<string, string> = { format: "pt", [VERSION_KEY]: String(FORMAT_VERSION) };
      if (state) metadata[STATE_KEY] = JSON.stringify(encodeState(state, tensors));
      saveSafetensors(path, Object.fromEntries(tensors), metadata);
    });
  }

  /** The caller disposes the tensors, most simply by calling this in `tf.tidy`. A subclass may ignore `read`. */
  loadCheckpoint(path: string, read?: TensorReader): Checkpoint {
    const { tensors, metadata } = loadSafetensors(path, read);
    const weights = Object.fromEntries(Object.entries(tensors).filter(([name]) => !name.startsWith(STATE_PREFIX)));
    return { weights, state: readState(path, tensors, metadata) };
  }

  removeCheckpoint(path: string): void {
    removeFile(path);
  }
}

/** Lightning's name for it. Emulated HPU tensors are already in host memory, so the files are the same as on the CPU. */
export class HPUCheckpointIO extends CheckpointIO {}
