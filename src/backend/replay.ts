/**
 * A decoded token, or a step of a small model, runs many small kernels, and dispatching them takes about as long as
 * their arithmetic. A replay makes the same native calls on other tensors, without any JavaScript between them.
 * `Replayer` decides when that is safe.
 */
import * as tf from "@tensorflow/tfjs";
import type { ElementType, Handle } from "./addon.js";
import { alias } from "./engine-hook.js";
import { elementTypeOf, type NativeBackend } from "./native-backend.js";
import type { Recorder, Upload } from "./replay/recorder.js";
import { isReplacedKernel } from "./replay/trust.js";
import { storageOf } from "./storage.js";

/** A result may be absent, like the gradient of a weight that the loss does not depend on. */
export type Results = (tf.Tensor | undefined)[];

/** A tensor as it was in the recording. Its handle there is its place in a replay's table of buffers. */
export interface Slot {
  handle: Handle;
  shape: number[];
  type: ElementType;
}

/** A buffer from before the step. */
export interface Binding extends Omit<Slot, "shape"> {
  /** An input's index, a variable, which may have new data by the next step, or constant data. */
  holder: number | { dataId: object };
  isChangedInPlace: boolean;
}

export interface Plan {
  /** The position in a cache at which the step was recorded. */
  position: number;
  inputs: Slot[];
  bindings: Binding[];
  results: (Slot | undefined)[];
  assignments: { variable: tf.Variable; slot: Slot }[];
  kernels: string[];
}

export class Replay {
  readonly #calls: Float64Array;
  readonly #positions: number[];
  readonly #uploads: Upload[];
  readonly #assumedUnchanged: [tf.Tensor, dataId: object][];
  readonly #firstUploadPlace: number;
  #position: number;

  constructor(
    private readonly backend: NativeBackend,
    recorder: Recorder,
    private readonly plan: Plan,
  ) {
    this.#calls = Float64Array.from(recorder.numbers);
    this.#positions = recorder.positions;
    this.#position = plan.position;
    this.#assumedUnchanged = [...recorder.assumedUnchanged].map((tensor) => [tensor, tensor.dataId]);
    this.#firstUploadPlace =
      plan.bindings.reduce((last, { handle }) => Math.max(last, handle), recorder.lastHandle) + 1;
    this.#uploads = recorder.uploads;
    this.#uploads.forEach(({ at }, index) => (this.#calls[at] = this.#firstUploadPlace + index));
  }

  /** What the step would return for `inputs`, with its variables assigned. Nothing if the recording does not fit. */
  run(inputs: tf.Tensor[], position: number): Results | undefined {
    const buffers = this.#fits(inputs) && this.#bind(inputs);
    if (!buffers) return undefined;
    for (const at of this.#positions) this.#calls[at] += position - this.#position;
    this.#position = position;
    const uploaded: tf.Tensor[] = [];
    try {
      for (const { source } of this.#uploads) {
        const tensor = typeof source === "function" ? source() : this.backend.tensorFromBytes(...source);
        buffers[this.#firstUploadPlace + uploaded.push(tensor) - 1] = this.backend.handleOf(tensor);
      }
      this.backend.addon.replay(new Uint8Array(this.#calls.buffer), buffers);
    } finally {
      for (const tensor of uploaded) tensor.dispose();
    }
    return this.#collect(buffers);
  }

  #fits(inputs: tf.Tensor[]): boolean {
    const { plan } = this;
    const isAlike = ({ shape, type }: Slot, i: number) =>
      elementTypeOf(inputs[i]) === type && tf.util.arraysEqual(inputs[i].shape, shape);
    return (
      inputs.length === plan.inputs.length &&
      plan.inputs.every(isAlike) &&
      this.#assumedUnchanged.every(([tensor, dataId]) => tensor.dataId === dataId) &&
      !plan.assignments.some(({ variable }) => variable.isDisposed) &&
      !plan.kernels.some(isReplacedKernel)
    );
  }

  #bind(inputs: tf.Tensor[]): Int32Array | undefined {
    const { backend } = this;
    const buffers = new Int32Array(this.#firstUploadPlace + this.#uploads.length);
    for (const { handle, type, holder, isChangedInPlace } of this.plan.bindings) {
      const data = typeof holder === "number" ? inputs[holder] : holder;
      const now = backend.residentHandleOf(data);
      if (now === 0 || (buffers[handle] ||= now) !== now) return undefined;
      if (type !== "int32" && type !== "bool" && storageOf(data) !== type) return undefined;
      // Whoever else holds this data must not see it change.
      if (isChangedInPlace && backend.refCount(data.dataId) > 1) return undefined;
    }
    return buffers;
  }

  #collect(buffers: Int32Array): Results {
    const { backend, plan } = this;
    const owners = new Map<Handle, tf.Tensor>();
    const tensorOf = ({ handle, shape, type }: Slot) => {
      const owner = owners.get(handle);
      if (owner) return alias(owner, shape);
      const tensor = tf.engine().makeTensorFromTensorInfo(backend.adopt(buffers[handle], shape, type), backend);
      owners.set(handle, tensor);
      return tensor;
    };
    const results = plan.results.map((slot) => slot && tensorOf(slot));
    const values = plan.assignments.map(({ slot }) => tensorOf(slot));
    plan.assignments.forEach(({ variable }, i) => variable.assign(values[i]));
    for (const value of values) value.dispose();
    return results;
  }
}
