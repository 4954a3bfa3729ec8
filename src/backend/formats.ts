/** The number formats in plain JavaScript: what engines without native storage use, bit for bit as the C++ does. */

export type Fp8Storage = "float8_e4m3" | "float8_e5m2";
export type HalfStorage = "bfloat16" | "float16";
/**
 * How a float32 tensor is stored. `float8_e8m0` holds only the power-of-two scales of MXFP8 blocks, and `int8` only
 * the whole numbers from -128 to 127.
 */
export type Storage = "float32" | HalfStorage | Fp8Storage | "float8_e8m0" | "int8";
type NarrowStorage = Exclude<Storage, "float32">;

export const BYTES_PER_VALUE: Record<Storage, number> = {
  float32: 4,
  bfloat16: 2,
  float16: 2,
  float8_e4m3: 1,
  float8_e5m2: 1,
  float8_e8m0: 1,
  int8: 1,
};

export const FP8_MAX: Record<Fp8Storage, number> = { float8_e4m3: 448, float8_e5m2: 57344 };

/** `top` is the code of infinity, or of NaN in a format without infinities. */
const LAYOUTS = {
  bfloat16: { mantissa: 7, bias: 127, sign: 0x8000, top: 0x7f80, nan: 0x7fc0 },
  float16: { mantissa: 10, bias: 15, sign: 0x8000, top: 0x7c00, nan: 0x7e00 },
  float8_e4m3: { mantissa: 3, bias: 7, sign: 0x80, top: 0x7f, nan: 0x7f },
  float8_e5m2: { mantissa: 2, bias: 15, sign: 0x80, top: 0x7c, nan: 0x7e },
};

const asFloat = new Float32Array(1);
const asBits = new Uint32Array(asFloat.buffer);
const POWERS = Float64Array.from({ length: 321 }, (_, i) => 2 ** (i - 160));

export function isFp8(storage: Storage): storage is Fp8Storage {
  return storage === "float8_e4m3" || storage === "float8_e5m2";
}

export function isHalf(storage: Storage): storage is HalfStorage {
  return storage === "bfloat16" || storage === "float16";
}

export interface Rounding {
  /** FP8 saturates here. */
  max?: number;
  /** In [0, 1): rounds stochastically instead of to nearest. */
  noise?: number;
}

/** Saturates, with 0 for NaN. Adding 1.5 · 2^23 in float32 rounds to even. */
const encodeInt8 = (value: number) => Math.fround(Math.min(Math.max(value, -128), 127) + 1.5 * 2 ** 23) & 0xff;

/** The bit pattern of a float32 value: ties go to even, FP8 saturates, and the 16-bit formats overflow to infinity. */
export function encode(value: number, storage: NarrowStorage, { max, noise }: Rounding = {}): number {
  asFloat[0] = value;
  if (storage === "float8_e8m0") return (asBits[0] >>> 23) & 0xff;
  if (storage === "int8") return encodeInt8(value);
  const { mantissa, bias, sign, top, nan } = LAYOUTS[storage];
  const signBit = asBits[0] >>> 31 ? sign : 0;
  if (Number.isNaN(value)) return signBit | nan;
  asFloat[0] = Math.min(Math.abs(value), isFp8(storage) ? (max ?? FP8_MAX[storage]) : Infinity);
  const exponent = Math.max((asBits[0] >>> 23) - 127, 1 - bias);
  const steps = asFloat[0] * POWERS[160 + mantissa - exponent];
  let rounded = Math.floor(steps + (noise ?? 0.5));
  if (noise === undefined && rounded - steps === 0.5 && rounded % 2 === 1) rounded--;
  return signBit | Math.min(((exponent + bias - 1) << mantissa) + rounded, top);
}

function decodeOnce(code: number, storage: NarrowStorage): number {
  if (storage === "float8_e8m0") return code === 0xff ? NaN : 2 ** (code - 127);
  if (storage === "int8") return (code << 24) >> 24;
  const { mantissa, bias, sign, top, nan } = LAYOUTS[storage];
  const magnitude = code & (sign - 1);
  const direction = code & sign ? -1 : 1;
  if (magnitude > top || magnitude === nan) return NaN;
  if (magnitude === top) return direction * Infinity;
  const exponent = Math.max(magnitude >> mantissa, 1);
  return direction * (magnitude - ((exponent - 1) << mantissa)) * 2 ** (exponent - bias - mantissa);
}

const tables: Partial<Record<NarrowStorage, Float32Array>> = {};

/** The value of each bit pattern. */
export function decodingTable(storage: NarrowStorage): Float32Array {
  const length = 256 ** BYTES_PER_VALUE[storage];
  return (tables[storage] ??= Float32Array.from({ length }, (_, code) => decodeOnce(code, storage)));
}

export function roundValues(values: Float32Array, storage: Storage): Float32Array {
  if (storage === "float32") return values.slice();
  const table = decodingTable(storage);
  return values.map((value) => table[encode(value, storage)]);
}

/** Stochastic rounding's noise for one element: a hash, so that it depends on neither threads nor engine. */
export function roundingNoise(seed: number, index: number): number {
  let hash = (Math.imul(index, 0x9e3779b1) + seed) | 0;
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash >>> 16) / 65536;
}
