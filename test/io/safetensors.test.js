import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { loadSafetensors, SafetensorsFile, saveSafetensors, storageOf, UsageError, useEngine } from "trencadis";
import { expect, test } from "vitest";
import { scratchFile, scratchFolder } from "./scratch.js";

const fixture = (name) => fileURLToPath(new URL(`../fixtures/safetensors/${name}.safetensors`, import.meta.url));
const output = () => join(scratchFolder(), "out.safetensors");
const entry = (begin, end, shape = [(end - begin) / 4], dtype = "F32") => ({
  dtype,
  shape,
  data_offsets: [begin, end],
});

function fileBytes(header, data = Buffer.alloc(8), claimedLength) {
  const json = Buffer.from(typeof header === "string" ? header : JSON.stringify(header));
  const prefix = Buffer.alloc(8);
  prefix.writeBigUInt64LE(BigInt(claimedLength ?? json.length));
  return Buffer.concat([prefix, json, data]);
}

test("reads every dtype that Python writes, with odd shapes and non-finite values", () => {
  const { tensors, metadata } = loadSafetensors(fixture("from-python"));
  expect(metadata).toEqual({ note: "café" });
  const storages = {
    float64: "float32",
    float32: "float32",
    bfloat16: "bfloat16",
    float16: "float16",
    float8_e4m3fn: "float8_e4m3",
    float8_e5m2: "float8_e5m2",
  };
  for (const [name, storage] of Object.entries(storages)) {
    expect([storageOf(tensors[name]), tensors[name].shape]).toEqual([storage, [2, 3]]);
    expect([...tensors[name].dataSync()]).toEqual([1, -2.5, 0.375, 0, 96, NaN]);
  }
  for (const name of ["int64", "int32", "int16", "uint8"]) {
    expect(tensors[name].dataSync()).toEqual(Int32Array.of(0, 7, 127));
  }
  expect([storageOf(tensors.int8), tensors.int8.arraySync()]).toEqual(["int8", [0, 7, 127]]);
  expect([tensors.bool.dtype, tensors.bool.arraySync()]).toEqual(["bool", [0, 1, 1]]);
  expect(tensors.scalar.arraySync()).toBe(-Infinity);
  expect(tensors.empty.shape).toEqual([0, 3]);
});

test("writes the bytes that Python was shown to read", () => {
  // Other engines widen what they load, which changes the spare bits of a NaN.
  useEngine("native");
  const { tensors, metadata } = loadSafetensors(fixture("from-python"));
  const path = output();
  saveSafetensors(path, tensors, metadata);
  expect(readFileSync(path)).toEqual(readFileSync(fixture("from-trencadis")));
});

test("any names, shapes and metadata come back, and every tensor is aligned", () => {
  const spec = fc.record({
    shape: fc.array(fc.nat(3), { maxLength: 3 }),
    dtype: fc.constantFrom("float32", "int32", "bool"),
  });
  const name = fc.oneof(fc.string({ unit: "binary" }), fc.constantFrom("__proto__", 'a":"b', "\\", "7"));
  const path = output();
  const roundTrip = (specs, metadata) => {
    const make = ({ shape, dtype }) => tf.randomUniform(shape, 0, 9, "float32", 1).cast(dtype);
    const tensors = Object.fromEntries(Object.entries(specs).map(([key, value]) => [key, make(value)]));
    saveSafetensors(path, tensors, metadata);
    const dataStart = 8 + readFileSync(path).readUInt32LE(0);
    const file = SafetensorsFile.open(path);
    expect(new Map(Object.entries(file.metadata))).toEqual(new Map(Object.entries(metadata)));
    for (const [key, tensor] of Object.entries(tensors)) {
      const read = file.read(key);
      expect([read.dtype, read.shape, read.dataSync()]).toEqual([tensor.dtype, tensor.shape, tensor.dataSync()]);
      if (tensor.dtype !== "bool") expect((dataStart + file.info(key).offsets[0]) % 4).toBe(0);
    }
    file.close();
  };
  fc.assert(fc.property(fc.dictionary(name, spec), fc.dictionary(name, name), roundTrip), { seed: 2, numRuns: 30 });
});

test("float32 data may start at any offset", () => {
  const data = Buffer.concat([Buffer.of(1), Buffer.from(Float32Array.of(1.5, -2).buffer)]);
  const path = scratchFile("odd", fileBytes({ byte: entry(0, 1, [1], "U8"), a: entry(1, 9) }, data));
  expect(loadSafetensors(path).tensors.a.arraySync()).toEqual([1.5, -2]);
});

const whole = JSON.stringify(entry(0, 8));
test.each([
  ["nothing in it", Buffer.alloc(0), /is empty/],
  ["a header past its end", fileBytes({}, Buffer.alloc(0), 500), /past the end/],
  ["a header over 100 MB", fileBytes({}, Buffer.alloc(0), 2 ** 60), /limit of 100 MB/],
  ["a header that is not JSON", fileBytes('{"a'), /not valid JSON/],
  ["a deeply nested header", fileBytes("[".repeat(1e5)), /nests deeper/],
  ["a duplicate key", fileBytes(`{"a":${whole},"\\u0061":${whole}}`), /duplicate key "a"/],
  ["a number in its metadata", fileBytes({ __metadata__: { step: 1 }, a: entry(0, 8) }), /"step" is not a string/],
  ["overlapping tensors", fileBytes({ a: entry(0, 8), b: entry(4, 8) }), /"a" and "b" overlap/],
  ["a gap", fileBytes({ a: entry(4, 8) }), /belong to no tensor/],
  ["offsets out of range", fileBytes({ a: entry(0, 2 ** 40) }), /out of range/],
  ["reversed offsets", fileBytes({ a: entry(8, 0, [2]) }), /not a start and an end/],
  ["the wrong byte length", fileBytes({ a: entry(0, 8, [3]) }), /8 bytes, but F32 of shape \[3\] takes 12/],
  ["a negative size", fileBytes({ a: entry(0, 8, [-1, -2]) }), /shape/],
  ["an unknown dtype", fileBytes({ a: entry(0, 8, [2], "toString") }), /dtype "toString"/],
  ["a Git LFS pointer", "version https://git-lfs.github.com/spec/v1\n", /git lfs pull/],
])("a file with %s is refused when it is opened", (_, content, message) => {
  const open = () => SafetensorsFile.open(scratchFile("bad", content));
  expect(open).toThrow(UsageError);
  expect(open).toThrow(message);
});

test("an int64 that does not fit is refused, and nothing leaks", () => {
  const data = Buffer.from(BigInt64Array.of(1n, 2n ** 31n).buffer);
  const path = scratchFile("big", fileBytes({ a: entry(0, 8, [1], "I64"), b: entry(8, 16, [1], "I64") }, data));
  const before = tf.memory().numTensors;
  expect(() => loadSafetensors(path)).toThrow(/"b" holds 2147483648/);
  expect(tf.memory().numTensors).toBe(before);
});

test("what the format cannot hold is refused when saving", () => {
  expect(() => saveSafetensors(output(), { a: tf.scalar("text") })).toThrow(/"a" is a string tensor/);
  expect(() => saveSafetensors(output(), {}, { step: 1 })).toThrow(/"step" is not a string/);
});
