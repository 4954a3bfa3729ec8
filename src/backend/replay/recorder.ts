import type * as tf from "@tensorflow/tfjs";
import { TYPE_CODES, type Addon, type ElementType, type Handle } from "../addon.js";
import type { RecordingListener } from "../fresh.js";
import { isRecomputing } from "../recompute.js";

type NativeFunction = (...args: unknown[]) => unknown;
type Values = Float32Array | Int32Array | Uint8Array;

/** A constant is uploaded again at every step, so a large one would undo the gain. */
const MAX_CONSTANT_VALUES = 65536;

/** Something that JavaScript uploads during the step: a constant, or a fresh value such as a dropout seed. */
export interface Upload {
  /** Where among the numbers its buffer's place belongs. */
  at: number;
  source: [bytes: Uint8Array, shape: number[], type: ElementType] | (() => tf.Tensor);
}

/** Passes through a kernel's code in place of the number, so that the recorder can tell it from equal ones. */
class Position {
  constructor(readonly value: number) {}
}

const plain = (value: unknown): unknown => (value instanceof Position ? value.value : value);
const isNumber = (value: unknown) => typeof plain(value) === "number" || typeof value === "boolean";

/**
 * Stands in for the addon, and writes down the calls as `Addon.replay` takes them. Any call can be repeated that takes
 * only numbers and returns nothing: it tells JavaScript nothing, so nothing that follows can depend on the data.
 */
export class Recorder implements RecordingListener {
  readonly addon: Addon;
  readonly numbers: number[] = [];
  /** Where among the numbers a position in a cache stands. */
  readonly positions: number[] = [];
  readonly uploads: Upload[] = [];
  readonly assumedUnchanged = new Set<tf.Tensor>();
  /** The buffers that were allocated and are not yet released. */
  readonly inUse = new Map<Handle, { type: number; count: number }>();
  /** Older buffers that the step let go of. They are released after it, so that their handles are not used twice. */
  readonly abandoned = new Set<Handle>();
  lastHandle: Handle = 0;
  /** Why a replay would not repeat the step, once that is known. */
  obstacle: string | undefined;

  readonly #names: string[];
  readonly #constants = new Set<Handle>();
  #makingFresh: (() => tf.Tensor) | undefined;

  constructor(real: Addon) {
    this.#names = Object.keys(real);
    const noting = ([name, run]: [string, NativeFunction]) => [
      name,
      (...args: unknown[]) => {
        if (name === "release" && !this.inUse.has(args[0] as Handle)) return void this.abandoned.add(args[0] as Handle);
        const result = run(...args.map((each) => (Array.isArray(each) ? each.map(plain) : plain(each))));
        this.#note(name, args, result);
        return result;
      },
    ];
    this.addon = Object.fromEntries(Object.entries(real).map(noting));
  }

  decline(reason: string): void {
    this.obstacle ??= reason;
  }

  fresh(make: () => tf.Tensor): tf.Tensor {
    if (isRecomputing()) this.decline("it recomputes activations that hold random numbers");
    const before = this.uploads.length;
    this.#makingFresh = make;
    try {
      return make();
    } finally {
      this.#makingFresh = undefined;
      if (this.uploads.length !== before + 1) this.decline("one of its fresh values is not a single upload");
    }
  }

  advancing(position: number): number {
    return new Position(position) as unknown as number;
  }

  assumeUnchanged(tensor: tf.Tensor): void {
    this.assumedUnchanged.add(tensor);
  }

  noteRandomNumber(): void {
    if (!this.#makingFresh) this.decline("it draws random numbers in JavaScript");
  }

  noteChangeInPlace(handle: Handle): void {
    this.#constants.delete(handle);
  }

  #note(name: string, args: unknown[], result: unknown): void {
    const handle = args[0] as Handle;
    if (name === "allocate") {
      this.inUse.set(result as Handle, { type: args[0] as number, count: args[1] as number });
      this.lastHandle = Math.max(this.lastHandle, result as Handle);
      this.#add(name, [...args, result]);
    } else if (name === "release") {
      this.inUse.delete(handle);
      this.#constants.delete(handle);
      this.#add(name, args);
    } else if (name === "write") {
      this.#noteUpload(handle, args[1] as Values);
    } else if (name === "read" && this.#constants.has(handle)) {
      // JavaScript gets back what it wrote, as when `compile` looks at a scale.
    } else if (result === undefined && args.flat().every(isNumber)) {
      this.#add(name, args);
    } else {
      this.decline("it reads a tensor's values in JavaScript");
    }
  }

  #noteUpload(handle: Handle, values: Values): void {
    const buffer = this.inUse.get(handle);
    if (!buffer) return this.decline("it writes into an older tensor from JavaScript");
    if (!this.#makingFresh) {
      this.#constants.add(handle);
      // Raw bytes are no values.
      const isUniform = !(values instanceof Uint8Array) && values.every((value) => Object.is(value, values[0]));
      if (isUniform) return this.#add("fill", [handle, values[0] ?? 0]);
      if (buffer.count > MAX_CONSTANT_VALUES) return this.decline("it builds a large tensor in JavaScript");
    }
    const bytes = new Uint8Array(values.buffer, values.byteOffset, values.byteLength);
    const type = Object.keys(TYPE_CODES)[buffer.type] as ElementType;
    const source: Upload["source"] = this.#makingFresh ?? [Uint8Array.from(bytes), [buffer.count], type];
    this.uploads.push({ at: this.numbers.length + 1, source });
    this.#add("convert", [0, handle]);
  }

  #add(name: string, args: unknown[]): void {
    if (this.obstacle) return;
    this.numbers.push(this.#names.indexOf(name));
    for (const value of args.flatMap((each) => (Array.isArray(each) ? [each.length, ...each] : [each]))) {
      if (value instanceof Position) this.positions.push(this.numbers.length);
      this.numbers.push(Number(plain(value)));
    }
  }
}
