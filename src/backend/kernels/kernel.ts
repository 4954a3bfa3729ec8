/** What the native kernels are written with. */
import * as tf from "@tensorflow/tfjs";
import { TYPE_CODES, type Addon, type ElementType, type Handle } from "../addon.js";
import { runningPrecision, type KernelPrecision } from "../kernel-precision.js";
import { elementTypeOf, type NativeBackend } from "../native-backend.js";
import { explainOutOfMemory } from "../out-of-memory.js";
import { fallBack } from "./fallback.js";

export type Info = tf.TensorInfo;

/** One run of a kernel. Whatever it allocates and does not return is freed when it ends, also on throw. */
export class Run {
  readonly addon: Addon;
  private readonly owned: Info[] = [];

  constructor(readonly backend: NativeBackend) {
    this.addon = backend.addon;
  }

  /** What autocast has chosen for this kernel. */
  get precision(): KernelPrecision {
    return runningPrecision.value ?? "float32";
  }

  get precisionCode(): number {
    return TYPE_CODES[this.precision];
  }

  handle(tensor: Info | undefined | null): Handle {
    return this.backend.handleOf(tensor);
  }

  allocate(shape: number[], type: ElementType = this.precision): Info {
    return this.own(this.backend.allocate(shape, type));
  }

  like(x: Info): Info {
    return this.allocate(x.shape, elementTypeOf(x));
  }

  filled(shape: number[], value: number, type?: ElementType): Info {
    const y = this.allocate(shape, type);
    this.addon.fill(this.handle(y), value);
    return y;
  }

  integers(values: number[]): Info {
    return this.own(this.backend.makeTensorInfo([values.length], "int32", Int32Array.from(values)));
  }

  /** The same data under another shape. */
  share(x: Info, shape = x.shape): Info {
    this.backend.incRef(x.dataId);
    return this.own({ dataId: x.dataId, shape, dtype: x.dtype });
  }

  copied(x: Info, type = elementTypeOf(x)): Info {
    const y = this.allocate(x.shape, type);
    this.addon.convert(this.handle(x), this.handle(y));
    return y;
  }

  /** Tensors are immutable to everyone else, so data that another one shares is copied before it is changed. */
  writable(x: Info): Info {
    return this.backend.claim(x) ? this.share(x) : this.copied(x);
  }

  converted(x: Info, type: ElementType): Info {
    return elementTypeOf(x) === type ? this.share(x) : this.copied(x, type);
  }

  own(tensor: Info): Info {
    this.owned.push(tensor);
    return tensor;
  }

  end(result: Info | Info[] | undefined): void {
    for (const tensor of this.owned) {
      const isReturned = Array.isArray(result) ? result.includes(tensor) : result === tensor;
      if (!isReturned) this.backend.disposeData(tensor.dataId);
    }
  }
}

/** Returning nothing hands the call to the stock CPU kernel. */
type Kernel<Inputs, Attrs> = (run: Run, inputs: Inputs, attrs: Attrs) => Info | Info[] | undefined;

export const nativeKernels = new Map<string, tf.KernelFunc>();

function areNumbers(inputs: tf.NamedTensorInfoMap): boolean {
  for (const key in inputs) if (inputs[key]?.dtype === "string" || inputs[key]?.dtype === "complex64") return false;
  return true;
}

export function defineKernel<Attrs = object, Inputs = Record<string, Info>>(
  name: string,
  kernel: Kernel<Inputs, Attrs>,
) {
  nativeKernels.set(name, (call) => {
    const run = new Run(call.backend as NativeBackend);
    let result: Info | Info[] | undefined;
    try {
      if (areNumbers(call.inputs)) result = kernel(run, call.inputs as Inputs, call.attrs as Attrs);
    } catch (error) {
      throw explainOutOfMemory(error);
    } finally {
      run.end(result);
    }
    return result ?? fallBack(name, call);
  });
}

export const sizeOf = tf.util.sizeFromShape;

/** The sizes before, at and after a run of axes. */
export function around(shape: number[], first: number, last = first): [outer: number, length: number, inner: number] {
  return [sizeOf(shape.slice(0, first)), sizeOf(shape.slice(first, last + 1)), sizeOf(shape.slice(last + 1))];
}

const codes: Record<string, number> = {};

export function learnOperationCodes(addon: Addon): void {
  for (const family of addon.operations()) family.forEach((name, code) => (codes[name] = code));
}

export function codeOf(operation: string): number {
  return codes[operation];
}
