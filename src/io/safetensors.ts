import { closeSync } from "node:fs";
import * as tf from "@tensorflow/tfjs";
import { storageOf, tensorBytes, tensorFromBytes } from "../backend/index.js";
import { UsageError } from "../support/errors.js";
import { nearestName } from "../support/options.js";
import { writeFileAtomic } from "./atomic.js";
import { bytesOf, openForReading, readBytes } from "./files.js";
import { DTYPE_BYTES, encodeHeader, FormatFault, MAX_HEADER_BYTES, parseHeader } from "./safetensors-header.js";
import type { Header, SafetensorsDtype, TensorInfo } from "./safetensors-header.js";
import { forEachRun, sliceShape, type TensorSlice } from "./slices.js";

/** The dtypes that a tensor holds byte for byte. */
const STORED_AS = {
  F32: "float32",
  BF16: "bfloat16",
  F16: "float16",
  F8_E4M3: "float8_e4m3",
  F8_E5M2: "float8_e5m2",
  I8: "int8",
  I32: "int32",
  BOOL: "bool",
} as const;
type StoredDtype = keyof typeof STORED_AS;

const INTEGER_ARRAYS = {
  I64: BigInt64Array,
  U64: BigUint64Array,
  U32: Uint32Array,
  I16: Int16Array,
  U16: Uint16Array,
  U8: Uint8Array,
} as const;

const isStored = (dtype: SafetensorsDtype): dtype is StoredDtype => dtype in STORED_AS;

function explainingFaults<T>(subject: string, action: () => T): T {
  try {
    return action();
  } catch (error) {
    throw error instanceof FormatFault ? new UsageError(`${subject}: ${error.message}.`) : error;
  }
}

function dtypeOf(name: string, tensor: tf.Tensor | Float32Array): StoredDtype {
  if (tensor instanceof Float32Array) return "F32";
  const storage = tensor.dtype === "float32" ? storageOf(tensor) : tensor.dtype;
  const dtype = (Object.keys(STORED_AS) as StoredDtype[]).find((key) => STORED_AS[key] === storage);
  if (dtype === undefined)
    throw new FormatFault(`"${name}" is a ${tensor.dtype} tensor, which safetensors cannot hold`);
  return dtype;
}

/** Writes each tensor in its own storage format, atomically, holding a copy of only one tensor at a time. */
export function saveSafetensors(
  path: string,
  tensors: Record<string, tf.Tensor | Float32Array>,
  metadata: Record<string, string> = {},
): void {
  explainingFaults(`Cannot save ${path}`, () => {
    const entries = Object.entries(tensors).map(([name, tensor]) => ({ name, tensor, dtype: dtypeOf(name, tensor) }));
    // With the widest elements first, every tensor is aligned without padding, which the format forbids.
    entries.sort((a, b) => DTYPE_BYTES[b.dtype] - DTYPE_BYTES[a.dtype]);
    const layout = new Map<string, TensorInfo>();
    let end = 0;
    for (const { name, tensor, dtype } of entries) {
      const shape = tensor instanceof Float32Array ? [tensor.length] : tensor.shape;
      const begin = end;
      end += tf.util.sizeFromShape(shape) * DTYPE_BYTES[dtype];
      layout.set(name, { dtype, shape, offsets: [begin, end] });
    }
    const header = encodeHeader({ metadata, tensors: layout });
    function* pieces(): Generator<Uint8Array> {
      yield header;
      for (const { tensor } of entries) yield tensor instanceof Float32Array ? bytesOf(tensor) : tensorBytes(tensor);
    }
    writeFileAtomic(path, pieces());
  });
}

function readHeader(descriptor: number, size: number): Header & { dataStart: number } {
  if (size < 8) throw new FormatFault(size === 0 ? "it is empty" : `it has only ${size} bytes`);
  const prefix = Buffer.from(readBytes(descriptor, 8, 0));
  const length = prefix.readBigUInt64LE();
  if (length > MAX_HEADER_BYTES) {
    const start = prefix.toString("latin1");
    if (start === "version ") throw new FormatFault('it is a Git LFS pointer. Fetch the real file with "git lfs pull"');
    if (start.startsWith("PK\x03\x04") || start.startsWith("\x80\x02")) {
      throw new FormatFault("it looks like a PyTorch pickle, which is never read. Convert it to safetensors");
    }
    throw new FormatFault(`its header claims ${length} bytes, over the limit of 100 MB`);
  }
  const dataStart = 8 + Number(length);
  if (dataStart > size) throw new FormatFault(`its header of ${length} bytes runs past the end of the file`);
  return { ...parseHeader(readBytes(descriptor, Number(length), 8), size - dataStart), dataStart };
}

/** An open safetensors file whose header has been checked. Tensors are read one at a time; close it when done. */
export class SafetensorsFile {
  readonly names: readonly string[];
  readonly metadata: Readonly<Record<string, string>>;

  private constructor(
    readonly path: string,
    private descriptor: number | undefined,
    private readonly header: Header & { dataStart: number },
  ) {
    this.names = [...header.tensors.keys()];
    this.metadata = header.metadata;
  }

  static open(path: string): SafetensorsFile {
    const { descriptor, size } = openForReading(path);
    try {
      const header = explainingFaults(`${path} is not a valid safetensors file`, () => readHeader(descriptor, size));
      return new SafetensorsFile(path, descriptor, header);
    } catch (error) {
      closeSync(descriptor);
      throw error;
    }
  }

  has(name: string): boolean {
    return this.header.tensors.has(name);
  }

  info(name: string): TensorInfo {
    const info = this.header.tensors.get(name);
    if (info) return info;
    const nearest = nearestName(name, this.names);
    throw new UsageError(`${this.path} has no tensor "${name}".${nearest ? ` Did you mean "${nearest}"?` : ""}`);
  }

  /** The bytes of a tensor, or of a slice of it, as they are in the file: in a new buffer, or at the start of `into`. */
  readBytes(name: string, slice?: TensorSlice, into?: Uint8Array<ArrayBuffer>): Uint8Array<ArrayBuffer> {
    const { descriptor } = this;
    if (descriptor === undefined) throw new UsageError(`Cannot read "${name}": ${this.path} has been closed.`);
    const { dtype, shape, offsets } = this.info(name);
    const size = tf.util.sizeFromShape(slice ? sliceShape(shape, slice) : shape) * DTYPE_BYTES[dtype];
    if (into && into.length < size)
      throw new UsageError(`"${name}" needs a buffer of ${size} bytes, not ${into.length}.`);
    const bytes = into?.subarray(0, size) ?? new Uint8Array(size);
    const readRun = (from: number, to: number, length: number) => {
      const position = this.header.dataStart + offsets[0] + from;
      const run = readBytes(descriptor, length, position, bytes.subarray(to, to + length));
      if (run.length < length) throw new UsageError(`${this.path} was cut short while "${name}" was being read.`);
    };
    if (slice) forEachRun(shape, slice, DTYPE_BYTES[dtype], readRun);
    else readRun(0, 0, size);
    return bytes;
  }

  /**
   * A new tensor, which the caller disposes. F64 becomes float32, and integers other than I8 become int32.
   * With `slice`, only those bytes are read.
   */
  read(name: string, slice?: TensorSlice): tf.Tensor {
    const { dtype, shape: wholeShape } = this.info(name);
    const shape = slice ? sliceShape(wholeShape, slice) : wholeShape;
    const bytes = this.readBytes(name, slice);
    if (isStored(dtype)) return tensorFromBytes(bytes, shape, STORED_AS[dtype]);
    if (dtype === "F64") return tf.tensor(new Float32Array(new Float64Array(bytes.buffer)), shape);
    const wide = new INTEGER_ARRAYS[dtype](bytes.buffer);
    const values = new Int32Array(wide.length);
    for (let index = 0; index < wide.length; index++) {
      values[index] = Number(wide[index]);
      if (values[index] !== Number(wide[index])) {
        throw new UsageError(`${this.path}: tensor "${name}" holds ${wide[index]}, which does not fit in an int32.`);
      }
    }
    return tf.tensor(values, shape, "int32");
  }

  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }
}

export type TensorReader = (file: SafetensorsFile, name: string) => tf.Tensor;

/** Every tensor of a file, or what `read` makes of each. The caller disposes them. */
export function loadSafetensors(
  path: string,
  read: TensorReader = (file, name) => file.read(name),
): {
  tensors: Record<string, tf.Tensor>;
  metadata: Record<string, string>;
} {
  const file = SafetensorsFile.open(path);
  try {
    const tensors = tf.tidy(() => file.names.map((name) => read(file, name)));
    return { tensors: Object.fromEntries(file.names.map((name, at) => [name, tensors[at]])), metadata: file.metadata };
  } finally {
    file.close();
  }
}
