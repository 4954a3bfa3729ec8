/** The bytes that one element takes, for each dtype that we can read. */
export const DTYPE_BYTES = {
  F64: 8,
  I64: 8,
  U64: 8,
  F32: 4,
  I32: 4,
  U32: 4,
  BF16: 2,
  F16: 2,
  I16: 2,
  U16: 2,
  F8_E4M3: 1,
  F8_E5M2: 1,
  I8: 1,
  U8: 1,
  BOOL: 1,
} as const;

export type SafetensorsDtype = keyof typeof DTYPE_BYTES;

export interface TensorInfo {
  dtype: SafetensorsDtype;
  shape: number[];
  /** The byte range, counted from the end of the header. */
  offsets: [begin: number, end: number];
}

export interface Header {
  metadata: Record<string, string>;
  tensors: Map<string, TensorInfo>;
}

export const METADATA_KEY = "__metadata__";
export const MAX_HEADER_BYTES = 100_000_000;
/** A valid header nests three deep. */
const MAX_DEPTH = 8;

/** What is wrong with a file. Whoever catches it adds the path. */
export class FormatFault extends Error {}

const isObject = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const isSizeList = (value: unknown): value is number[] =>
  Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);

/** JSON.parse keeps the last of two equal keys without a word, so they are looked for in the text. */
function checkKeysAndDepth(json: string): void {
  const open: Set<string>[] = [];
  let lastString = "";
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '"') {
      const start = at++;
      while (at < json.length && json[at] !== '"') at += json[at] === "\\" ? 2 : 1;
      lastString = json.slice(start, at + 1);
    } else if (character === "{" || character === "[") {
      if (open.push(new Set()) > MAX_DEPTH) throw new FormatFault(`its header nests deeper than ${MAX_DEPTH} levels`);
    } else if (character === "}" || character === "]") {
      open.pop();
    } else if (character === ":") {
      const key = JSON.parse(lastString) as string;
      if (open.at(-1)?.has(key)) throw new FormatFault(`its header has the duplicate key "${key}"`);
      open.at(-1)?.add(key);
    }
  }
}

function parseJson(bytes: Uint8Array): unknown {
  try {
    const json = new TextDecoder("utf-8", { fatal: true }).decode(bytes);
    checkKeysAndDepth(json);
    return JSON.parse(json);
  } catch (error) {
    throw error instanceof FormatFault ? error : new FormatFault("its header is not valid JSON");
  }
}

export function checkMetadata(metadata: unknown): Record<string, string> {
  if (!isObject(metadata)) throw new FormatFault("its metadata is not an object");
  const key = Object.keys(metadata).find((name) => typeof metadata[name] !== "string");
  if (key !== undefined) throw new FormatFault(`the metadata value of "${key}" is not a string`);
  return metadata as Record<string, string>;
}

function parseTensor(name: string, entry: unknown, dataBytes: number): TensorInfo {
  const fault = (text: string) => new FormatFault(`tensor "${name}" ${text}`);
  if (!isObject(entry)) throw fault("is not described by an object");
  const { shape, data_offsets: offsets } = entry;
  if (typeof entry.dtype !== "string" || !Object.hasOwn(DTYPE_BYTES, entry.dtype)) {
    throw fault(`has dtype ${JSON.stringify(entry.dtype)}, which is not one of ${Object.keys(DTYPE_BYTES).join(", ")}`);
  }
  const dtype = entry.dtype as SafetensorsDtype;
  if (!isSizeList(shape)) throw fault("has a shape that is not a list of sizes");
  if (!isSizeList(offsets) || offsets.length !== 2 || offsets[0] > offsets[1]) {
    throw fault("has data_offsets that are not a start and an end");
  }
  const [begin, end] = offsets;
  if (end > dataBytes) {
    throw fault(`has offsets out of range: it ends at byte ${end} of ${dataBytes}. The file may be cut short`);
  }
  const needed = shape.reduce((bytes, size) => bytes * size, DTYPE_BYTES[dtype] as number);
  if (needed !== end - begin) throw fault(`has ${end - begin} bytes, but ${dtype} of shape [${shape}] takes ${needed}`);
  return { dtype, shape, offsets: [begin, end] };
}

/** The format demands that the tensors tile the data exactly. */
function checkLayout(tensors: Map<string, TensorInfo>, dataBytes: number): void {
  const inFileOrder = [...tensors].sort(([, a], [, b]) => a.offsets[0] - b.offsets[0] || a.offsets[1] - b.offsets[1]);
  let covered = 0;
  inFileOrder.forEach(([name, { offsets }], index) => {
    if (offsets[0] < covered) throw new FormatFault(`tensors "${inFileOrder[index - 1][0]}" and "${name}" overlap`);
    if (offsets[0] > covered) throw new FormatFault(`the bytes before "${name}" belong to no tensor`);
    covered = offsets[1];
  });
  if (covered < dataBytes) throw new FormatFault(`its last ${dataBytes - covered} bytes belong to no tensor`);
}

export function parseHeader(bytes: Uint8Array, dataBytes: number): Header {
  const json = parseJson(bytes);
  if (!isObject(json)) throw new FormatFault("its header is not a JSON object");
  const entries = Object.entries(json).filter(([name]) => name !== METADATA_KEY);
  const tensors = new Map(entries.map(([name, entry]) => [name, parseTensor(name, entry, dataBytes)]));
  checkLayout(tensors, dataBytes);
  return { metadata: checkMetadata(json[METADATA_KEY] ?? {}), tensors };
}

/** The length prefix and the JSON, padded so that the data starts at a multiple of eight bytes. */
export function encodeHeader({ metadata, tensors }: Header): Uint8Array {
  if (tensors.has(METADATA_KEY)) throw new FormatFault(`a tensor cannot be named ${METADATA_KEY}`);
  const entries: [string, object][] = [...tensors].map(([name, { dtype, shape, offsets }]) => [
    name,
    { dtype, shape, data_offsets: offsets },
  ]);
  if (Object.keys(metadata).length > 0) entries.unshift([METADATA_KEY, checkMetadata(metadata)]);
  const json = JSON.stringify(Object.fromEntries(entries));
  const length = Math.ceil(Buffer.byteLength(json) / 8) * 8;
  if (length > MAX_HEADER_BYTES) throw new FormatFault("its header would be over the limit of 100 MB");
  const header = Buffer.alloc(8 + length, " ");
  header.writeBigUInt64LE(BigInt(length));
  header.write(json, 8);
  return header;
}
