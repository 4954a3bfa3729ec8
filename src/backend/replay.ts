/**
 * A decoded token, or a step of a small model, runs many small kernels, and dispatching them takes about as long as
 * their arithmetic. A replay makes the same native calls on other tensors, without any JavaScript between them.
 */
import * as tf from "@tensorflow/tfjs";
import type { ElementType, Handle } from "./addon.js";
import { isProfiled } from "./engine-hook.js";
import { precisionPolicy } from "./kernel-precision.js";
import { elementTypeOf, nativeBackend, type NativeBackend } from "./native-backend.js";
import { isObserved, observeKernels } from "./observe.js";
import { Recorder } from "./recorder.js";

/** A tensor as it was in the recording. */
interface Slot {
  handle: Handle;
  shape: number[];
  type: ElementType;
}

/** Whether kernels run natively, and nobody would miss them if they were not dispatched. */
export const canReplay = (): boolean => nativeBackend() !== undefined && !isProfiled() && !isObserved();

export class Replay {
  readonly #policy = precisionPolicy.value;
  readonly #calls: Float64Array;
  readonly #positions: number[];
  readonly #slotCount: number;
  readonly #given: Slot[];
  readonly #made: Slot[];

  /**
   * Runs `step`, whose kernels must depend on nothing but the shapes of `inputs`. There is no replay if it did anything
   * else that shows, such as reading values or assigning to a variable.
   */
  static record(inputs: tf.Tensor[], step: () => tf.Tensor[]): { results: tf.Tensor[]; replay?: Replay } {
    const backend = nativeBackend() as NativeBackend;
    const recorder = new Recorder(backend.addon);
    const read = new Set<tf.Tensor>();
    const stopObserving = observeKernels((event) => event.inputs.forEach((input) => read.add(input)));
    let results: tf.Tensor[];
    try {
      results = backend.through(recorder.addon, () => tf.tidy(step));
    } finally {
      stopObserving();
    }
    const made = new Set(results.map((result) => backend.handleOf(result)));
    const leavesOnlyResults = made.size === recorder.inUse.size && [...made].every((each) => recorder.inUse.has(each));
    const weights = [...read].filter((x) => !x.isDisposed && !inputs.includes(x) && !results.includes(x));
    if (!recorder.isFaithful || !leavesOnlyResults || !weights.every((x) => backend.residentHandleOf(x)))
      return { results };
    return { results, replay: new Replay(backend, recorder, weights, inputs, results) };
  }

  private constructor(
    private readonly backend: NativeBackend,
    recorder: Recorder,
    /** What the step read apart from its inputs. A variable may have new data by the next time. */
    private readonly weights: tf.Tensor[],
    inputs: tf.Tensor[],
    results: tf.Tensor[],
  ) {
    const slotOf = (x: tf.Tensor) => ({ handle: backend.handleOf(x), shape: x.shape, type: elementTypeOf(x) });
    this.#given = [...inputs, ...weights].map(slotOf);
    this.#made = results.map(slotOf);
    this.#calls = Float64Array.from(recorder.numbers);
    this.#positions = recorder.positions;
    this.#slotCount = this.#given.reduce((last, { handle }) => Math.max(last, handle), recorder.lastHandle) + 1;
  }

  /** What the step would return for `inputs`, one token further on if it has a cache. Nothing if they do not suit it. */
  run(inputs: tf.Tensor[]): tf.Tensor[] | undefined {
    const { backend } = this;
    const buffers = precisionPolicy.value === this.#policy && this.#bind([...inputs, ...this.weights]);
    if (!buffers) return undefined;
    for (const at of this.#positions) this.#calls[at]++;
    backend.addon.replay(new Uint8Array(this.#calls.buffer), buffers);
    const owners = new Map<Handle, tf.Tensor>();
    return this.#made.map(({ handle, shape, type }) => {
      const owner = owners.get(handle);
      if (owner) return tf.reshape(owner, shape);
      const result = tf.engine().makeTensorFromTensorInfo(backend.adopt(buffers[handle], shape, type), backend);
      owners.set(handle, result);
      return result;
    });
  }

  #bind(tensors: tf.Tensor[]): Int32Array | undefined {
    const { backend } = this;
    const buffers = new Int32Array(this.#slotCount);
    const fits = ({ handle, shape, type }: Slot, i: number) => {
      const x = tensors[i];
      const now = x.isDisposed ? 0 : backend.residentHandleOf(x);
      const isAlike = elementTypeOf(x) === type && tf.util.arraysEqual(x.shape, shape);
      // Tensors that shared their data in the recording cannot be told apart.
      return now !== 0 && isAlike && (buffers[handle] ||= now) === now;
    };
    return tensors.length === this.#given.length && this.#given.every(fits) ? buffers : undefined;
  }
}
