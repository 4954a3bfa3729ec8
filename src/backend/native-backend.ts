import * as tf from "@tensorflow/tfjs";
import { MathBackendCPU } from "@tensorflow/tfjs-backend-cpu";
import { TYPE_CODES, type Addon, type ElementType, type Handle } from "./addon.js";
import { DataId, DataSlots } from "./data-slots.js";
import { keepEntriesIn } from "./engine-hook.js";
import { BYTES_PER_VALUE, type Storage } from "./formats.js";
import { explainOutOfMemory } from "./out-of-memory.js";
import { isNative, markStorage, storageOf } from "./storage.js";

export const ELEMENT_BYTES: Record<ElementType, number> = { ...BYTES_PER_VALUE, int32: 4, bool: 1 };

type Values = tf.backend_util.BackendValues;
type Numbers = Float32Array | Int32Array | Uint8Array;
type Data = Pick<tf.TensorInfo, "dataId">;

const ARRAY_TYPES = { float32: Float32Array, int32: Int32Array, bool: Uint8Array };
type NumericType = keyof typeof ARRAY_TYPES;

const isNumeric = (dtype: tf.DataType): dtype is NumericType => dtype in ARRAY_TYPES;
const dtypeOf = (type: ElementType): NumericType => (type === "int32" || type === "bool" ? type : "float32");

function newArray(dtype: NumericType, count: number): Numbers {
  try {
    return new ARRAY_TYPES[dtype](count);
  } catch (error) {
    throw explainOutOfMemory(error, { shape: [count], bytes: count * ELEMENT_BYTES[dtype] });
  }
}

export function elementTypeOf(tensor: Pick<tf.TensorInfo, "dataId" | "dtype">): ElementType {
  return tensor.dtype === "float32" ? storageOf(tensor) : (tensor.dtype as ElementType);
}

/** One tensor's data. It has the shape that the stock CPU kernels expect, so that they can run on it unchanged. */
class Entry {
  handle: Handle = 0;
  count = 0;
  /** Strings, and numbers while a stock kernel is working on them. */
  host: Values | undefined;
  /** Fills a fresh buffer with data that is kept elsewhere. */
  fetch: ((target: Handle) => void) | undefined;
  /** Frees what `fetch` needs, if it is to run once at most. */
  release: (() => void) | undefined;

  constructor(
    private readonly backend: NativeBackend,
    readonly dataId: object,
    readonly dtype: tf.DataType,
    public refCount: number,
  ) {}

  get values(): Values | undefined {
    return this.host ?? (this.handle || this.fetch ? this.backend.lend(this) : undefined);
  }
}

/** Takes the addon's place while a step is recorded, and hears which data the step uses. */
export interface StandIn {
  addon: Addon;
  onUse(tensor: tf.TensorInfo, handle: Handle): void;
  onChangeInPlace(handle: Handle): void;
}

/** Holds tensors in the addon's pool. It extends the stock CPU backend so that kernels we lack can fall back. */
export class NativeBackend extends MathBackendCPU {
  /** The entries that the running stock kernel has read or made. */
  private onHost: Entry[] | null = null;
  private standIn: StandIn | undefined;

  constructor(public addon: Addon) {
    super();
    keepEntriesIn(this, new DataSlots("entry"));
  }

  private entry({ dataId }: Data): Entry {
    return this.data.get(dataId) as Entry;
  }

  private register(dataId: object, dtype: tf.DataType, refCount: number): Entry {
    const entry = new Entry(this, dataId, dtype, refCount);
    this.data.set(dataId, entry);
    return entry;
  }

  private newBuffer(shape: number[], type: ElementType): Handle {
    const count = tf.util.sizeFromShape(shape);
    try {
      return this.addon.allocate(TYPE_CODES[type], count);
    } catch (error) {
      throw explainOutOfMemory(error, { shape, bytes: count * ELEMENT_BYTES[type] });
    }
  }

  private upload(entry: Entry): void {
    const { host, dtype } = entry;
    if (!host || !isNumeric(dtype)) return;
    if (!entry.handle) {
      const numbers = host instanceof ARRAY_TYPES[dtype] ? host : new ARRAY_TYPES[dtype](host as Numbers);
      entry.count = numbers.length;
      entry.handle = this.newBuffer([numbers.length], dtype);
      this.addon.write(entry.handle, numbers);
      // Data that moved here from another engine may have been emulating a narrow storage.
      if (storageOf(entry) !== "float32") entry.handle = this.narrowed(entry);
    }
    entry.host = undefined;
  }

  private narrowed(entry: Entry): Handle {
    const narrow = this.newBuffer([entry.count], storageOf(entry));
    this.addon.convert(entry.handle, narrow);
    this.addon.release(entry.handle);
    return narrow;
  }

  private download(entry: Entry): Numbers {
    const { addon } = this;
    this.fetchIfAbsent(entry);
    const numbers = newArray(entry.dtype as NumericType, entry.count);
    if (storageOf(entry) === "float32") return (addon.read(entry.handle, numbers), numbers);
    const wide = this.newBuffer([entry.count], "float32");
    addon.convert(entry.handle, wide);
    addon.read(wide, numbers);
    addon.release(wide);
    return numbers;
  }

  /** A widened copy, which lasts until the running stock kernel ends. */
  lend(entry: Entry): Numbers {
    const numbers = this.download(entry);
    if (this.onHost?.push(entry)) entry.host = numbers;
    return numbers;
  }

  /** Stock kernels fill in their results after making them, so those stay in JavaScript until the kernel ends. */
  runStockKernel<T>(kernel: () => T): T {
    const outer = this.onHost;
    const touched: Entry[] = (this.onHost = []);
    try {
      return kernel();
    } finally {
      this.onHost = outer;
      for (const entry of touched) if (this.data.has(entry.dataId)) this.upload(entry);
    }
  }

  /** Runs `action` with another object in the addon's place. */
  through<T>(standIn: StandIn, action: () => T): T {
    const { addon } = this;
    [this.addon, this.standIn] = [standIn.addon, standIn];
    try {
      return action();
    } finally {
      [this.addon, this.standIn] = [addon, undefined];
    }
  }

  handleOf(tensor: tf.TensorInfo | undefined | null): Handle {
    if (!tensor) return 0;
    const entry = this.entry(tensor);
    this.fetchIfAbsent(entry);
    if (!entry.handle) this.upload(entry);
    this.standIn?.onUse(tensor, entry.handle);
    return entry.handle;
  }

  /** Whether a kernel may overwrite the tensor's data, since no other tensor shares it. */
  claim(tensor: tf.TensorInfo): boolean {
    if (this.refCount(tensor.dataId) > 1) return false;
    this.standIn?.onChangeInPlace(this.handleOf(tensor));
    return true;
  }

  private fetchIfAbsent(entry: Entry): void {
    if (entry.handle || !entry.fetch) return;
    const handle = this.newBuffer([entry.count], elementTypeOf(entry));
    try {
      entry.fetch(handle);
      entry.handle = handle;
    } finally {
      if (!entry.handle) this.addon.release(handle);
    }
    this.endDeferral(entry);
  }

  private endDeferral(entry: Entry): void {
    const { release } = entry;
    if (!release) return;
    entry.fetch = entry.release = undefined;
    release();
  }

  /**
   * A tensor that takes no memory until it is read, and none again after `evict`. With `release`, it is fetched once at
   * most, and `release` is called after that or when the tensor is freed.
   */
  deferredTensor(shape: number[], type: ElementType, fetch: (target: Handle) => void, release?: () => void): tf.Tensor {
    const info = { dataId: new DataId(), shape, dtype: dtypeOf(type) };
    Object.assign(this.register(info.dataId, info.dtype, 1), { count: tf.util.sizeFromShape(shape), fetch, release });
    if (info.dtype === "float32") markStorage(info, type as Storage);
    return tf.engine().makeTensorFromTensorInfo(info, this);
  }

  /** 0 unless the data stays in a buffer between kernels. */
  residentHandleOf(tensor: Data): Handle {
    const entry = this.data.has(tensor.dataId) ? this.entry(tensor) : undefined;
    return !entry || entry.fetch ? 0 : entry.handle;
  }

  evict(dataId: object): void {
    const entry = this.data.has(dataId) ? this.entry({ dataId }) : undefined;
    if (!entry?.fetch || !entry.handle) return;
    this.addon.release(entry.handle);
    entry.handle = 0;
  }

  /** A new tensor whose contents are undefined until a kernel writes them. */
  allocate(shape: number[], type: ElementType): tf.TensorInfo {
    return this.adopt(this.newBuffer(shape, type), shape, type);
  }

  /** A new tensor that owns a buffer. */
  adopt(handle: Handle, shape: number[], type: ElementType): tf.TensorInfo {
    const info = { dataId: new DataId(), shape, dtype: dtypeOf(type) };
    const entry = this.register(info.dataId, info.dtype, 1);
    entry.handle = handle;
    entry.count = tf.util.sizeFromShape(shape);
    return info.dtype === "float32" ? markStorage(info, type as Storage) : info;
  }

  readBytes(tensor: tf.Tensor): Uint8Array {
    const bytes = new Uint8Array(tensor.size * ELEMENT_BYTES[elementTypeOf(tensor)]);
    this.addon.read(this.handleOf(tensor), bytes);
    return bytes;
  }

  tensorFromBytes(bytes: Uint8Array, shape: number[], type: ElementType): tf.Tensor {
    const info = this.allocate(shape, type);
    this.addon.write(this.handleOf(info), bytes);
    return tf.engine().makeTensorFromTensorInfo(info, this);
  }

  override write(values: Values, shape: number[], dtype: tf.DataType): object {
    const dataId = new DataId();
    this.move(dataId, values, shape, dtype, 1);
    return dataId;
  }

  override move(dataId: object, values: Values, _shape: number[], dtype: tf.DataType, refCount: number): void {
    const entry = this.register(dataId, dtype, refCount);
    entry.host = values ?? undefined;
    if (this.onHost) this.onHost.push(entry);
    else this.upload(entry);
  }

  override readSync(dataId: object): Values {
    const entry = this.entry({ dataId });
    return isNumeric(entry.dtype) ? (entry.values as Values) : super.readSync(dataId);
  }

  override disposeData(dataId: object, force = false): boolean {
    const entry = this.data.has(dataId) ? this.entry({ dataId }) : undefined;
    const isFreed = super.disposeData(dataId, force);
    if (isFreed && entry?.handle) this.addon.release(entry.handle);
    if (isFreed && entry) this.endDeferral(entry);
    return isFreed;
  }

  override memory() {
    return { unreliable: false, reasons: ["numBytes counts four bytes a float; memoryStats() has the stored sizes."] };
  }
}

/** The native backend, if it is the active one. */
export function nativeBackend(): NativeBackend | undefined {
  return isNative() ? (tf.backend() as NativeBackend) : undefined;
}
