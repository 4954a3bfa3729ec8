/** The GGUF container, version 3: typed keys, then where each tensor lies, then the tensors' bytes. */
import { bytesOf } from "../../io/files.js";
import { writeFileAtomic } from "../../io/index.js";

/** A number is a uint32. */
export type Value = string | boolean | number | { float: number } | string[] | Int32Array | Float32Array;

export interface GgufTensor {
  name: string;
  /** Outermost first, as everywhere else. The file has it the other way round. */
  shape: number[];
  /** ggml's number for the type of its values. */
  type: number;
  byteLength: number;
  /** Called as the tensor is written, so that only one is in memory. */
  bytes(): Uint8Array;
}

const VERSION = 3;
const ALIGNMENT = 32;
const TYPES = { uint32: 4, int32: 5, float32: 6, bool: 7, string: 8, array: 9 };

const uint32 = (value: number) => bytesOf(Uint32Array.of(value));
const uint64 = (value: number) => bytesOf(BigUint64Array.of(BigInt(value)));
const paddingAfter = (length: number) => (ALIGNMENT - (length % ALIGNMENT)) % ALIGNMENT;

function strings(texts: string[]): Uint8Array {
  const bytes = Buffer.alloc(texts.reduce((sum, text) => sum + 8 + Buffer.byteLength(text), 0));
  let at = 0;
  for (const text of texts) {
    const length = bytes.write(text, at + 8);
    bytes.writeUInt32LE(length, at);
    at += 8 + length;
  }
  return bytes;
}

function typedValue(value: Value): Uint8Array[] {
  if (typeof value === "string") return [uint32(TYPES.string), strings([value])];
  if (typeof value === "boolean") return [uint32(TYPES.bool), Uint8Array.of(Number(value))];
  if (typeof value === "number") return [uint32(TYPES.uint32), uint32(value)];
  if ("float" in value) return [uint32(TYPES.float32), bytesOf(Float32Array.of(value.float))];
  const type = Array.isArray(value) ? TYPES.string : value instanceof Int32Array ? TYPES.int32 : TYPES.float32;
  return [
    uint32(TYPES.array),
    uint32(type),
    uint64(value.length),
    Array.isArray(value) ? strings(value) : bytesOf(value),
  ];
}

/** Keys whose value is undefined are left out. */
export function writeGguf(path: string, metadata: Record<string, Value | undefined>, tensors: GgufTensor[]): void {
  const entries = Object.entries(metadata).filter((entry): entry is [string, Value] => entry[1] !== undefined);
  const parts = [Buffer.from("GGUF"), uint32(VERSION), uint64(tensors.length), uint64(entries.length)];
  for (const [key, value] of entries) parts.push(strings([key]), ...typedValue(value));
  let offset = 0;
  for (const { name, shape, type, byteLength } of tensors) {
    parts.push(strings([name]), uint32(shape.length), ...shape.toReversed().map(uint64), uint32(type), uint64(offset));
    offset += byteLength + paddingAfter(byteLength);
  }
  function* pieces(): Generator<Uint8Array> {
    for (const make of [() => Buffer.concat(parts), ...tensors.map(({ bytes }) => bytes)]) {
      const bytes = make();
      yield bytes;
      yield new Uint8Array(paddingAfter(bytes.length));
    }
  }
  writeFileAtomic(path, pieces());
}
