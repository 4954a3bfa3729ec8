/** Writes what `numpy.savez(path, dictionary)` does: a zipped .npy that holds one pickled object. We never read one. */
import { zipSync } from "fflate";

/** A float32 array. An empty shape holds one number. */
export class NumpyArray {
  constructor(
    readonly values: ArrayLike<number>,
    readonly shape: number[],
  ) {}
}

export type Pickled = null | boolean | number | string | NumpyArray | Pickled[] | Map<string | number, Pickled>;

/** Opcodes of pickle protocol 3. */
const OP = {
  start: "\x80\x03",
  stop: ".",
  mark: "(",
  tuple: "t",
  list: "l",
  dictionary: "d",
  none: "N",
  true: "\x88",
  false: "\x89",
  integer: "J",
  text: "X",
  bytes: "B",
  global: "c",
  call: "R",
  setState: "b",
};

// The pieces are strings of bytes, one character each.
const int32 = (value: number) => Buffer.from(Int32Array.of(value).buffer).toString("latin1");
const sized = (opcode: string, bytes: Buffer) => opcode + int32(bytes.length) + bytes.toString("latin1");
const tuple = (...items: string[]) => OP.mark + items.join("") + OP.tuple;
const tupleOf = (...values: Pickled[]) => tuple(...values.map(pickle));
const numpy = (name: string) => `${OP.global}numpy\n${name}\n`;

/** Built through `numpy.ndarray` itself, since the private helper that NumPy uses moved between its versions 1 and 2. */
function pickleArray(type: "float32" | "object", shape: number[], data: string): string {
  const dtype = numpy("dtype") + tupleOf(type) + OP.call;
  const state = tuple(pickle(1), tupleOf(...shape), dtype, OP.false, data);
  return numpy("ndarray") + tuple(tupleOf(0)) + OP.call + state + OP.setState;
}

function pickle(value: Pickled): string {
  if (value === null) return OP.none;
  if (typeof value === "boolean") return value ? OP.true : OP.false;
  if (typeof value === "number") return OP.integer + int32(value);
  if (typeof value === "string") return sized(OP.text, Buffer.from(value));
  if (Array.isArray(value)) return OP.mark + value.map(pickle).join("") + OP.list;
  if (value instanceof Map) return OP.mark + [...value].flat().map(pickle).join("") + OP.dictionary;
  return pickleArray("float32", value.shape, sized(OP.bytes, Buffer.from(Float32Array.from(value.values).buffer)));
}

/** Plain numbers must be 32-bit integers. */
export function npzBytes(value: Pickled): Uint8Array {
  // With the ten bytes before it, the header fills 128.
  const header = `${"{'descr': '|O', 'fortran_order': False, 'shape': (), }".padEnd(117)}\n`;
  const preamble = `\x93NUMPY\x01\x00${String.fromCharCode(header.length, 0)}`;
  const body = OP.start + pickleArray("object", [], pickle([value])) + OP.stop;
  return zipSync({ "arr_0.npy": Buffer.from(preamble + header + body, "latin1") }, { level: 1 });
}
