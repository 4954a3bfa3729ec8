// Each mutator takes a seeded `random` and gives the bytes of a damaged file.
import { gzipSync } from "node:zlib";
import { stringify } from "yaml";

export const pick = (random, items) => items[Math.floor(random() * items.length)];
const below = (random, limit) => Math.floor(random() * limit);

const WORDS = [0, 1, 0x7f, 0x80, 0xff, 0xffff, 2 ** 28, 2 ** 31 - 1, 2 ** 31, 2 ** 32 - 1];
const SNIPPETS = [..."\"'\n\r\t,;:[]{}#&*!|>%\\-\0\ufeff", "1e999", "__proto__", "\\ud800", "<<: ", "---\n"];

function spliced(bytes, at, removed, inserted) {
  return Buffer.concat([bytes.subarray(0, at), Buffer.from(inserted), bytes.subarray(at + removed)]);
}

export function mutateBytes(random, bytes) {
  // Half of the changes go to the first bytes, where binary formats keep their lengths.
  const at = below(random, random() < 0.5 ? Math.min(16, bytes.length) : bytes.length);
  const word = Buffer.from(Uint32Array.of(pick(random, WORDS)).buffer);
  const changed = pick(random, [
    () => spliced(bytes, at, 1, [bytes[at] ^ (1 << below(random, 8))]),
    () => spliced(bytes, at - (at % 4), 4, random() < 0.5 ? word : word.reverse()),
    () => spliced(bytes, at, below(random, 32), ""),
    () => spliced(bytes, at, 0, bytes.subarray(at, at + below(random, 64))),
    () => spliced(bytes, at, below(random, 2), pick(random, SNIPPETS)),
    () => spliced(bytes, at, 0, pick(random, SNIPPETS).repeat(2000)),
    () => bytes.subarray(0, at),
  ])();
  return random() < 0.3 ? mutateBytes(random, changed) : changed;
}

const NUMBERS = [
  0,
  -1,
  1,
  2,
  3,
  0.5,
  1e-320,
  1024,
  1e6,
  2 ** 28,
  2 ** 31,
  2 ** 32,
  2 ** 53 - 1,
  2 ** 53,
  1e308,
  -1e308,
];
const KEYS = ["__proto__", "constructor", "prototype", "toString", "valueOf", "length", "", "0", "$tensor", "$number"];
const POLLUTING = '{"__proto__":{"polluted":1},"constructor":{"prototype":{"polluted":1}}}';

/** The first cannot even be turned into a string. */
const WRONG_TYPES = ['{"toString":1}', "null", '"constructor"'];

/** Source text, because much of it is more than a serializer will write. */
const JSON_VALUES = [
  ...["null", "true", "false", "[]", "{}", "[[]]", "[null]", "[0,0]", "-0", "1e999", '"auto"', '"("', '"\\u0000"'],
  ...KEYS.map((key) => JSON.stringify(key)),
  ...[POLLUTING, '[{"toString":null}]', '{"length":1e9}'],
  ...[6, 60, 20_000].flatMap((deep) => [
    "[".repeat(deep) + "]".repeat(deep),
    `${'{"a":'.repeat(deep)}1${"}".repeat(deep)}`,
  ]),
  `"${"a".repeat(20_000)}"`,
  `[${Array(2000).fill(1)}]`,
];
const laughs = Array.from({ length: 12 }, (_, level) => `&l${level + 1} [${Array(9).fill(`*l${level} `)}]`);
const YAML_VALUES = [
  ...JSON_VALUES,
  ...[
    ".nan",
    "-.inf",
    "0x7fffffffff",
    "~",
    "*missing",
    "&loop [*loop ]",
    "&loop {<<: *loop }",
    "{<<: [1]}",
    "{[1]: 2}",
  ],
  ...[
    "!!binary AAAA",
    "!!set {a}",
    "!!js/function f",
    "2001-01-01",
    `[&l0 x, ${laughs}]`,
    "[&a {b: 1}, *a , {<<: *a }]",
  ],
];

const isContainer = (value) => typeof value === "object" && value !== null;

/** A walk that may stop at any level, so that long lists do not draw all the changes. */
function pickSlot(random, holder) {
  const key = pick(random, Object.keys(holder));
  const canDescend = isContainer(holder[key]) && Object.keys(holder[key]).length > 0;
  return canDescend && random() < 0.8 ? pickSlot(random, holder[key]) : [holder, key];
}

function mutateTree(random, sample, write, values) {
  const root = { tree: structuredClone(sample) };
  const sources = [];
  const raw = (source) => `RAW${sources.push(source) - 1}RAW`;
  do {
    const [holder, key] = Object.keys(root.tree).length > 0 ? pickSlot(random, root.tree) : [root.tree, "0"];
    const put = (name, value) =>
      Object.defineProperty(holder, Array.isArray(holder) ? key : name, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
    pick(random, [
      () => put(key, pick(random, NUMBERS)),
      () => put(key, pick(random, NUMBERS)),
      () => put(key, raw(pick(random, values))),
      () => put(key, raw(pick(random, values))),
      () => put(key, raw(pick(random, WRONG_TYPES))),
      () => put(key, raw(pick(random, WRONG_TYPES))),
      () => put(key, [holder[key]]),
      () => put(key, structuredClone(Reflect.get(...pickSlot(random, sample)))),
      () =>
        put(pick(random, KEYS), pick(random, [structuredClone(holder[key]), raw(POLLUTING), raw('{"polluted":1}')])),
      () => (Array.isArray(holder) ? holder.splice(key, 1) : delete holder[key]),
    ])();
  } while (random() < 0.3);
  const text = random() < 0.02 ? pick(random, values) : write(root.tree);
  return text.replace(/"?RAW(\d+)RAW"?/g, (_, index) => sources[index]);
}

const jsonText = (random, sample) => mutateTree(random, sample, JSON.stringify, JSON_VALUES);

export function mutateJson(random, sample) {
  return random() < 0.2 ? mutateBytes(random, Buffer.from(JSON.stringify(sample))) : jsonText(random, sample);
}

export function mutateYaml(random, sample) {
  if (random() < 0.3) return mutateBytes(random, Buffer.from(stringify(sample)));
  return mutateTree(random, sample, stringify, YAML_VALUES);
}

export function mutateGzip(random, bytes) {
  return random() < 0.5 ? gzipSync(mutateBytes(random, bytes)) : mutateBytes(random, gzipSync(bytes));
}

export function mutateCsv(random, text) {
  if (random() < 0.5) return mutateBytes(random, Buffer.from(text));
  const rows = text.split("\n").map((line) => line.split(","));
  do {
    const row = pick(random, rows);
    row[below(random, row.length + 1)] = pick(random, pick(random, [NUMBERS, KEYS, SNIPPETS, JSON_VALUES]));
  } while (random() < 0.5);
  const delimiter = pick(random, [",", ",", ";", "\t"]);
  return Buffer.from(rows.map((row) => row.join(delimiter)).join("\n"), pick(random, ["utf8", "utf8", "utf16le"]));
}

export function safetensorsBytes(json, data = []) {
  const length = BigUint64Array.of(BigInt(Buffer.byteLength(json)));
  return Buffer.concat([Buffer.from(length.buffer), Buffer.from(json), Buffer.from(data)]);
}

export function splitSafetensors(bytes) {
  const dataStart = 8 + Number(bytes.readBigUInt64LE());
  return { header: JSON.parse(bytes.subarray(8, dataStart)), data: bytes.subarray(dataStart) };
}

const DTYPES = [
  ["F64", "I64", "U64"],
  ["F32", "I32", "U32"],
  ["BF16", "F16", "I16", "U16"],
  ["F8_E4M3", "F8_E5M2", "I8", "U8", "BOOL"],
];

/** Changes that keep the byte counts right, and so get past the header's checks. */
function reinterpreted(random, original) {
  const header = structuredClone(original);
  const entry = pick(
    random,
    Object.values(header).filter(({ dtype }) => dtype),
  );
  const size = entry.shape.reduce((product, length) => product * length, 1);
  const emptyShape = [pick(random, NUMBERS), 0, pick(random, NUMBERS)];
  pick(random, [
    () =>
      (entry.dtype = pick(
        random,
        DTYPES.find((sameWidth) => sameWidth.includes(entry.dtype)),
      )),
    () => (entry.shape = pick(random, [[size], [1, size], [size, 1], [...Array(40).fill(1), size]])),
    () => (header.empty = { dtype: pick(random, DTYPES.flat()), shape: emptyShape, data_offsets: [0, 0] }),
  ])();
  return JSON.stringify(header);
}

/** `innerKey` names metadata that is itself JSON. */
export function mutateSafetensors(random, bytes, innerKey) {
  const { header, data } = splitSafetensors(bytes);
  if (innerKey && random() < 0.6) {
    header.__metadata__[innerKey] = jsonText(random, JSON.parse(header.__metadata__[innerKey]));
    return safetensorsBytes(JSON.stringify(header), data);
  }
  return pick(random, [
    () => mutateBytes(random, bytes),
    () => safetensorsBytes(jsonText(random, header), data),
    () => safetensorsBytes(reinterpreted(random, header), data),
  ])();
}
