import { words } from "../support/words.js";
import type { Addon, Handle } from "./addon.js";

type NativeFunction = (...args: unknown[]) => unknown;

/** The calls that tell JavaScript nothing, so that nothing it does next can depend on the data. */
const REPEATABLE = new Set(
  words(`argExtreme attention binary convert convolve convolveFilterGradient copy depthwise
    depthwiseFilterGradient depthwiseInputGradient dequantize fill matMul normalize normalizeGradient pool poolGradient
    reduce score rotary scaleShift select softmax unary writeTokens`),
);

/** Which of a call's numbers grows by one with each token: the count of keys, and the position in the cache. */
const POSITIONS: Record<string, number | undefined> = { attention: 3, writeTokens: 2 };

/** Stands in for the addon, and writes down the calls as `Addon.replay` takes them. */
export class Recorder {
  readonly addon: Addon;
  readonly numbers: number[] = [];
  /** Where among the numbers a token's position stands. */
  readonly positions: number[] = [];
  /** The buffers that were allocated and are not yet released. */
  readonly inUse = new Set<Handle>();
  lastHandle: Handle = 0;
  /** False once something has happened that a replay would not repeat. */
  isFaithful = true;
  readonly #names: string[];

  constructor(real: Addon) {
    this.#names = Object.keys(real);
    const noting = ([name, run]: [string, NativeFunction]) => [
      name,
      (...args: unknown[]) => {
        const result = run(...args);
        if (this.isFaithful) this.#note(name, args, result);
        return result;
      },
    ];
    this.addon = Object.fromEntries(Object.entries(real).map(noting));
  }

  #note(name: string, args: unknown[], result: unknown): void {
    if (name === "allocate") {
      this.inUse.add(result as Handle);
      this.lastHandle = Math.max(this.lastHandle, result as Handle);
      this.#add(name, [...args, result]);
    } else if (name === "write") {
      // Constants, such as the divisor of a mean, are single values.
      const [handle, values] = args as [Handle, Float32Array | Int32Array | Uint8Array];
      this.isFaithful = this.inUse.has(handle) && values.length === 1 && !(values instanceof Uint8Array);
      this.#add("fill", [handle, values[0]]);
    } else {
      this.isFaithful = name === "release" ? this.inUse.delete(args[0] as Handle) : REPEATABLE.has(name);
      if (this.isFaithful) this.#add(name, args);
    }
  }

  #add(name: string, args: unknown[]): void {
    const start = this.numbers.push(this.#names.indexOf(name));
    this.numbers.push(...args.flatMap((each) => (Array.isArray(each) ? [each.length, ...each] : Number(each))));
    if (POSITIONS[name]) this.positions.push(start + POSITIONS[name]);
  }
}
