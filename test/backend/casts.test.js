import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import { loadSafetensors, memoryStats, storageOf, toStorage } from "trencadis";
import { describe, expect, test } from "vitest";
import { product } from "../../src/backend/fused/product.js";
import { blockAmax, dequantize, quantize } from "../../src/backend/fused/quantize.js";
import { tensorBytes, tensorFromBytes } from "../../src/backend/index.js";
import { describeEngines, describePaths, expectSameAsTfjs, normal, PATHS_AND_MODELS } from "./helpers.js";

const loaded = loadSafetensors(fileURLToPath(new URL("../fixtures/precision/casts.safetensors", import.meta.url)));
const fixture = Object.fromEntries(Object.entries(loaded.tensors).map(([name, tensor]) => [name, tensor.dataSync()]));

const FORMATS = [
  { storage: "float8_e4m3", max: 448, maxCode: 0x7e },
  { storage: "float8_e4m3", max: 240, maxCode: 0x77 },
  { storage: "float8_e5m2", max: 57344, maxCode: 0x7b },
];
const everyCode = (Codes) => new Uint8Array(Codes.from({ length: 256 ** Codes.BYTES_PER_ELEMENT }, (_, i) => i).buffer);
const cast = (x, { storage, max }, more) =>
  quantize(tf.reshape(x, [1, -1]), undefined, { storage, max, scale: 1, block: [1, x.size], ...more });

/** ml_dtypes overflows to NaN or infinity where we saturate. */
const saturated = (codes, inputs, { max, maxCode }) =>
  Array.from(codes, (code, i) => (Math.abs(inputs[i]) > max ? maxCode | (inputs[i] < 0 ? 0x80 : 0) : code));
const differences = (actual, expected) => [...actual.keys()].filter((i) => !Object.is(actual[i], expected[i]));

function castsMatchMlDtypes() {
  test.each(FORMATS)("every bfloat16 casts to $storage with a maximum of $max", (format) => {
    const x = tensorFromBytes(everyCode(Uint16Array), [65536], "bfloat16");
    const inputs = x.dataSync();
    const codes = tensorBytes(cast(x, format).data);
    const expected = saturated(fixture[`${format.storage}.from_bfloat16`], inputs, format);
    // JavaScript cannot carry the sign of a NaN.
    const unsign = (code, i) => (Number.isNaN(inputs[i]) && tf.getBackend() === "cpu" ? code & 0x7f : code);
    expect(differences(codes.map(unsign), expected.map(unsign))).toEqual([]);
  });

  test.each(FORMATS)("float32 ties go to even in $storage with a maximum of $max", (format) => {
    const inputs = fixture[`${format.storage}.ties`];
    const codes = tensorBytes(cast(tf.tensor(inputs), format).data);
    expect(differences(codes, saturated(fixture[`${format.storage}.rounded_ties`], inputs, format))).toEqual([]);
  });

  test.each(["bfloat16", "float16"])("float32 ties go to even in %s", (storage) => {
    const bytes = tensorBytes(toStorage(tf.tensor(fixture[`${storage}.ties`]), storage));
    expect(differences(bytes, fixture[`${storage}.rounded_ties`])).toEqual([]);
  });

  test.each(["float8_e4m3", "float8_e5m2"])("every %s byte widens to its value, also inside a product", (storage) => {
    const x = tensorFromBytes(everyCode(Uint8Array), [1, 256], storage);
    expect(differences(x.dataSync(), fixture[`${storage}.values`])).toEqual([]);
    const multiplied = product({ a: toStorage(tf.ones([1, 1]), storage), b: x }, { output: "float32" }).dataSync();
    expect(
      differences(
        multiplied.map((value) => value + 0),
        fixture[`${storage}.values`].map((value) => value + 0),
      ),
    ).toEqual([]);
  });

  test("bfloat16 rounds to nearest, and a NaN stays a NaN", () => {
    const lowPayloadNan = new Float32Array(Uint32Array.of(0x7f800001, 0xffffffff).buffer);
    expect([...toStorage(tf.tensor([1.00390625, 1.01171875, 257]), "bfloat16").dataSync()]).toEqual([1, 1.015625, 256]);
    expect([...toStorage(tf.tensor(lowPayloadNan), "bfloat16").dataSync()]).toEqual([NaN, NaN]);
  });

  test("the worked examples of Gaudi's formats", () => {
    const x = tf.tensor([0.1, -3.3, 17, 19, 300, 100000, 2 ** -10, 1.5 * 2 ** -9]);
    const [ocp, gaudi2, e5m2] = FORMATS.map((format) => [...tensorBytes(cast(x, format).data)]);
    expect(gaudi2).toEqual([0x1d, 0xc5, 0x58, 0x5a, 0x77, 0x77, 0x00, 0x02]);
    expect(ocp).toEqual([0x1d, 0xc5, 0x58, 0x5a, 0x79, 0x7e, 0x00, 0x02]);
    expect(e5m2).toEqual([0x2e, 0xc3, 0x4c, 0x4d, 0x5d, 0x7b, 0x14, 0x1a]);
  });

  test("a value that outgrows its scale saturates, and amax is taken before scaling", () => {
    const { data, amax } = cast(tf.tensor([1000, -1e6, 2]), FORMATS[0], { scale: 4 });
    expect([[...data.dataSync()], amax]).toEqual([[448, -448, 8], 1e6]);
    const withNan = cast(tf.tensor([-1e6, NaN, Infinity]), FORMATS[2]);
    expect([[...withNan.data.dataSync()], withNan.amax]).toEqual([[-57344, NaN, 57344], NaN]);
  });

  test.each([
    { value: 0.1, format: FORMATS[0], high: 0.1015625, low: 0.09375, share: 0.8 },
    { value: 17, format: FORMATS[2], high: 20, low: 16, share: 0.25 },
    { value: 2 ** -18, format: FORMATS[2], high: 2 ** -16, low: 0, share: 0.25 },
    { value: 2 ** -18, format: FORMATS[2], high: 2 ** -16, low: 0, share: 0, flushTiny: true },
    { value: 239, format: FORMATS[1], high: 240, low: 224, share: 15 / 16 },
    { value: 300, format: FORMATS[1], high: 240, low: 224, share: 1 },
  ])(
    "stochastic rounding takes $value up to $high with probability $share",
    ({ value, format, flushTiny = false, ...rest }) => {
      const values = cast(tf.fill([20011], value), format, { stochastic: { seed: 5, flushTiny } }).data.dataSync();
      expect(values.every((rounded) => rounded === rest.high || rounded === rest.low)).toBe(true);
      expect(
        Math.abs(values.filter((rounded) => rounded === rest.high).length / values.length - rest.share),
      ).toBeLessThan(0.01);
    },
  );
}

describePaths("casts", castsMatchMlDtypes, PATHS_AND_MODELS);
describeEngines("casts", castsMatchMlDtypes, ["tfjs"]);

describePaths("scaled casts", () => {
  test.each([[[37, 75]], [[1, 75]], [[37, 1]], [[1, 32]], [[32, 1]], [[5, 7]]])(
    "blocks of %j equal plain JavaScript",
    (block) => {
      const roundTrip = (x) => {
        const amax = blockAmax(x, block);
        const scales = tf.div(100, amax);
        const attrs = { storage: "float8_e4m3", max: 240, scale: 1, block };
        const nearest = quantize(x, scales, attrs).data;
        const random = quantize(x, scales, { ...attrs, stochastic: { seed: 3, flushTiny: true } }).data;
        return [amax, nearest, random, dequantize(nearest, amax, block, "bfloat16")];
      };
      expectSameAsTfjs(roundTrip, () => [tf.mul(normal([37, 75]), tf.pow(4, tf.round(normal([37, 75], 2, 3))))], {
        tolerance: 0,
      });
    },
  );

  test("every float16 widens as it does in plain JavaScript", () => {
    expectSameAsTfjs(
      (x) => x,
      () => [tensorFromBytes(everyCode(Uint16Array), [65536], "float16")],
      { tolerance: 0 },
    );
  });
});

describe("storage", () => {
  test.each([
    ["float32", 4],
    ["bfloat16", 2],
    ["float16", 2],
    ["float8_e4m3", 1],
    ["float8_e5m2", 1],
  ])("a %s value takes %i bytes", (storage, bytes) => {
    const before = memoryStats().InUse;
    const x = tf.tidy(() => toStorage(tf.ones([1000]), storage));
    expect([storageOf(x), x.dtype, memoryStats().InUse - before]).toEqual([storage, "float32", 1000 * bytes]);
  });

  test("an unknown storage is refused with the nearest one", () => {
    expect(() => toStorage(tf.ones([1]), "bfloat")).toThrow(/Did you mean "bfloat16"/);
  });
});
