/**
 * Decoding a token runs hundreds of small kernels, and dispatching them takes as long as their arithmetic. A replay
 * makes the same native calls again, on the same buffers, one position further on.
 */
import * as tf from "@tensorflow/tfjs";
import { words } from "../support/words.js";
import type { Addon, Handle } from "./addon.js";
import { isWatched, retain } from "./engine-hook.js";
import { precisionPolicy } from "./kernel-precision.js";
import { elementTypeOf, nativeBackend, type NativeBackend } from "./native-backend.js";
import { isObserved, observeKernels } from "./observe.js";

type NativeFunction = (...args: unknown[]) => unknown;

/** The calls that tell JavaScript nothing. */
const REPEATABLE = new Set(words("attention binary convert copy dequantize matMul normalize rotary unary writeTokens"));

/** Which of a call's numbers grows by one with each token: the count of keys, and the position in the cache. */
const POSITIONS: Record<string, number | undefined> = { attention: 3, writeTokens: 2 };

/** Stands in for the addon. It holds on to the buffers that are released, and hands them out again. */
class Recorder {
  /** The calls, as `Addon.replay` takes them. */
  readonly numbers: number[] = [];
  readonly positions: number[] = [];
  readonly addon: Addon;
  /** The type and size of each buffer in use. */
  readonly inUse = new Map<Handle, string>();
  readonly #spare = new Map<string, Handle[]>();
  isFaithful = true;

  constructor(private readonly real: Addon) {
    const functions = Object.entries(real).map(([name, run], code) => [name, this.#noting(name, code, run)]);
    this.addon = { ...Object.fromEntries(functions), allocate: this.#allocate, release: this.#release };
  }

  releaseSpare(): void {
    for (const handle of [...this.#spare.values()].flat()) this.real.release(handle);
    this.#spare.clear();
  }

  #noting(name: string, code: number, run: NativeFunction): NativeFunction {
    return (...args) => {
      this.isFaithful &&= REPEATABLE.has(name);
      if (this.isFaithful) {
        const start = this.numbers.push(code);
        this.numbers.push(...args.flatMap((each) => (Array.isArray(each) ? [each.length, ...each] : Number(each))));
        if (POSITIONS[name]) this.positions.push(start + POSITIONS[name]);
      }
      return run(...args);
    };
  }

  readonly #allocate = (type: number, count: number): Handle => {
    const kind = `${type} ${count}`;
    const handle = this.#spare.get(kind)?.pop() ?? this.real.allocate(type, count);
    this.inUse.set(handle, kind);
    return handle;
  };

  readonly #release = (handle: Handle): void => {
    const kind = this.inUse.get(handle);
    if (kind === undefined) {
      this.isFaithful = false;
      return this.real.release(handle);
    }
    this.inUse.delete(handle);
    this.#spare.set(kind, [...(this.#spare.get(kind) ?? []), handle]);
  };
}

function copyOf(backend: NativeBackend, x: tf.Tensor): tf.Tensor {
  const copy = backend.allocate(x.shape, elementTypeOf(x));
  backend.addon.convert(backend.handleOf(x), backend.handleOf(copy));
  return tf.engine().makeTensorFromTensorInfo(copy, backend);
}

/** Whether kernels run natively, and nobody would miss them if they were not dispatched. */
export const canReplay = (): boolean => nativeBackend() !== undefined && !isWatched() && !isObserved();

export class TokenReplay {
  readonly #backend = nativeBackend() as NativeBackend;
  readonly #policy = precisionPolicy.value;
  readonly #recorder = new Recorder(this.#backend.addon);
  readonly #inputs: tf.Tensor[];
  /** The weights and caches that the calls name. */
  #outside: { tensor: tf.Tensor; dataId: object; handle: Handle }[] = [];
  #calls = new Float64Array();
  #result?: tf.Tensor;

  /** Later inputs must have the shapes and storages of these. */
  constructor(inputs: tf.Tensor[]) {
    this.#inputs = inputs.map((x) => tf.keep(copyOf(this.#backend, x)));
  }

  /** Runs `step`, which must do nothing but call kernels and append one token to the caches that it attends to. */
  record(step: (inputs: tf.Tensor[]) => tf.Tensor): tf.Tensor {
    const [backend, recorder] = [this.#backend, this.#recorder];
    const read = new Set<tf.Tensor>();
    const stopObserving = observeKernels(({ inputs }) => inputs.forEach((input) => read.add(input)));
    try {
      const result = backend.through(recorder.addon, () => tf.tidy(() => step(this.#inputs)));
      if (!recorder.isFaithful || recorder.inUse.size !== 1 || !recorder.inUse.has(backend.handleOf(result))) {
        return result;
      }
      this.#outside = [...read]
        .filter((tensor) => !tensor.isDisposed && tensor !== result)
        .map((tensor) => ({ tensor, dataId: tensor.dataId, handle: backend.handleOf(tensor) }));
      this.#calls = Float64Array.from(recorder.numbers);
      this.#result = retain(result);
      result.dispose();
      return copyOf(backend, this.#result);
    } finally {
      stopObserving();
    }
  }

  /** False if the step did something that cannot be repeated, such as reading a tensor's values. */
  get isRecorded(): boolean {
    return this.#result !== undefined;
  }

  /** Whether a replay would give what running the step again gives. */
  suits(inputs: tf.Tensor[]): boolean {
    const backend = this.#backend;
    const isAlike = (own: tf.Tensor, i: number) =>
      tf.util.arraysEqual(own.shape, inputs[i].shape) && elementTypeOf(own) === elementTypeOf(inputs[i]);
    return (
      precisionPolicy.value === this.#policy &&
      this.#inputs.every(isAlike) &&
      this.#outside.every(
        ({ tensor, dataId, handle }) =>
          !tensor.isDisposed && tensor.dataId === dataId && backend.handleOf(tensor) === handle,
      )
    );
  }

  next(inputs: tf.Tensor[]): tf.Tensor {
    const backend = this.#backend;
    inputs.forEach((x, i) => backend.addon.convert(backend.handleOf(x), backend.handleOf(this.#inputs[i])));
    for (const at of this.#recorder.positions) this.#calls[at]++;
    backend.addon.replay(new Uint8Array(this.#calls.buffer));
    return copyOf(backend, this.#result as tf.Tensor);
  }

  dispose(): void {
    this.#recorder.releaseSpare();
    tf.dispose(this.#inputs);
    this.#result?.dispose();
  }
}
