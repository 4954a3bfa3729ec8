import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as tf from "@tensorflow/tfjs";
import {
  autocast,
  fused,
  isAutocastEnabled,
  nn,
  observeKernels,
  PrecisionPlugin,
  storageOf,
  toStorage,
} from "trencadis";
import { afterEach, describe, expect, test, vi } from "vitest";
import { describeEngines, ENGINES, expectClose, normal } from "../backend/helpers.js";

const productStorage = () => storageOf(tf.matMul(tf.ones([2, 2]), tf.ones([2, 2])));
const off = { enabled: false };

describeEngines(
  "autocast",
  () => {
    test("scopes nest to any depth, and inherit what they leave out", () => {
      const descend = (depth) => {
        const enabled = depth % 2 === 0;
        const inside = () => {
          if (depth < 40) descend(depth + 1);
          expect([isAutocastEnabled(), productStorage()]).toEqual([enabled, enabled ? "float16" : "float32"]);
        };
        autocast(depth === 0 ? { dtype: "float16" } : { enabled }, inside);
      };
      descend(0);
      expect([isAutocastEnabled(), productStorage()]).toEqual([false, "float32"]);
    });

    test("an inner scope that is off equals plain float32, and the outer one returns after a throw", () => {
      const angles = () => tf.matMul(tf.tensor([[257]]), tf.tensor([[1.001]])).dataSync()[0];
      autocast({}, () => {
        expect(angles()).toBe(256);
        expect(autocast(off, angles)).toBe(Math.fround(257 * Math.fround(1.001)));
        expect(() => autocast(off, () => expect.fail("inner"))).toThrow("inner");
        expect(productStorage()).toBe("bfloat16");
      });
    });

    test("scopes compose with a plugin in both directions", () => {
      const seen = [];
      const note = (next) => () => (seen.push(productStorage()), next?.());
      new PrecisionPlugin({ precision: "16-mixed" }).forward(
        note(() =>
          autocast(
            off,
            note(() => autocast({}, note())),
          ),
        ),
      );
      new PrecisionPlugin().forward(
        note(() =>
          autocast(
            {},
            note(() => autocast(off, note())),
          ),
        ),
      );
      expect(seen).toEqual(["float16", "float32", "float16", "float32", "bfloat16", "float32"]);
    });

    test("the backward pass runs in its forward op's precision, wherever it is taken", () => {
      const weight = tf.tensor([[1.001]]);
      const slope = (options) =>
        tf
          .grad((x) => autocast(options, () => tf.matMul(x, weight)))(tf.ones([1, 1]))
          .dataSync()[0];
      expect(slope({})).toBe(1);
      expect(autocast({}, () => slope(off))).toBe(Math.fround(1.001));
      // The gradient of a float32 op multiplies, which would be rounded under Gaudi's lists.
      const ofExp = autocast({ device: "hpu" }, () => tf.grad(tf.exp)(tf.tensor([1])));
      expect(ofExp.dataSync()[0]).toBeCloseTo(Math.E, 6);
    });

    test("weight casts are never cached", () => {
      const layer = new nn.Linear(2, 1, { bias: false });
      const x = tf.tensor([[1, 2]]);
      autocast({}, () => {
        layer.forward(x);
        const { grads } = tf.variableGrads(() => tf.sum(layer.forward(x)), [layer.weight]);
        expect(grads[layer.weight.name].arraySync()).toEqual([[1, 2]]);
        layer.weight.assign(tf.tensor([[3, 4]]));
        expect(layer.forward(x).arraySync()).toEqual([[11]]);
      });
    });

    test.each([
      ["cpu", "float32"],
      ["hpu", "bfloat16"],
    ])("the lists of %s decide, and other ops follow their inputs", (device, listed) => {
      const [wide, low] = [normal([2, 4]), toStorage(normal([2, 4]), "bfloat16")];
      autocast({ device }, () => {
        const loweredOnGaudi = [
          tf.mul(wide, low),
          tf.mean(wide),
          tf.softmax(wide),
          tf.logSoftmax(wide),
          tf.dropout(wide, 0.5),
        ];
        expect(loweredOnGaudi.map(storageOf)).toEqual(Array(5).fill(listed));
        expect([tf.add(low, low), tf.add(low, 1), tf.relu(low), tf.concat([low, low])].map(storageOf)).toEqual(
          Array(4).fill("bfloat16"),
        );
        const widened = [tf.add(low, wide), tf.concat([low, wide]), tf.exp(low), tf.losses.meanSquaredError(low, low)];
        expect(widened.map(storageOf)).toEqual(Array(4).fill("float32"));
      });
    });

    test("a dropout mask is drawn in float32 even where addition is lowered", () => {
      const kept = autocast({ lowerList: ["add", "mul", "div"] }, () =>
        tf.dropout(tf.ones([5000]), 0.001, undefined, 3),
      );
      expectClose(kept, tf.dropout(tf.ones([5000]), 0.001, undefined, 3), 0);
    });
  },
  ENGINES,
);

describe("decorators and deferred functions", () => {
  test("it wraps a method in the standard and in the legacy way", () => {
    class Model {
      storage(prefix) {
        return `${prefix} ${this.constructor.name} ${productStorage()}`;
      }
    }
    const standard = autocast({ dtype: "float16" })(Model.prototype.storage, { kind: "method" });
    expect(standard.call(new Model(), "a")).toBe("a Model float16");
    const descriptor = Object.getOwnPropertyDescriptor(Model.prototype, "storage");
    autocast()(Model.prototype, "storage", descriptor);
    expect(descriptor.value.call(new Model(), "a")).toBe("a Model bfloat16");
  });

  test("async functions, promises and generators are refused", () => {
    const body = vi.fn();
    expect(() => autocast({}, async () => body())).toThrow(/cannot follow an async function/);
    expect(() => autocast({})(async () => body())).toThrow(/cannot follow an async function/);
    expect(body).not.toHaveBeenCalled();
    expect(() => autocast({}, () => Promise.resolve())).toThrow(/returns a promise/);
    expect(() =>
      autocast({}, function* () {
        yield 1;
      }),
    ).toThrow(/generator/);
    expect(isAutocastEnabled()).toBe(false);
  });

  test("a wrong option is named", () => {
    expect(() => autocast({ dtype: "bfloat" }, productStorage)).toThrow(/dtype is "bfloat".*bfloat16/);
    expect(() => autocast({ enable: false }, productStorage)).toThrow(/Did you mean "enabled"/);
  });
});

describe("replacing the lists", () => {
  const folder = mkdtempSync(join(tmpdir(), "lists-"));
  let files = 0;
  const file = (contents) => {
    const path = join(folder, `${files++}.txt`);
    writeFileSync(path, contents);
    return path;
  };
  const probe = (options = {}) =>
    autocast({ device: "hpu", ...options }, () => {
      const low = toStorage(tf.ones([2]), "bfloat16");
      return [productStorage(), ...[tf.relu(tf.ones([2])), tf.tanh(low), tf.exp(low)].map(storageOf)].join(" ");
    });
  const REPLACED = "float32 bfloat16 float32 bfloat16";

  afterEach(() => (vi.unstubAllEnvs(), vi.restoreAllMocks()));

  test("by option, as names or as a file", () => {
    expect(probe()).toBe("bfloat16 float32 bfloat16 float32");
    expect(probe({ lowerList: ["relu"], fp32List: file("tanh\n") })).toBe(REPLACED);
  });

  test.each([
    ["LOWER_LIST", "FP32_LIST"],
    ["PT_HPU_AUTOCAST_LOWER_PRECISION_OPS_LIST", "PT_HPU_AUTOCAST_FP32_OPS_LIST"],
  ])("by %s and %s, which an option overrides", (lower, float32) => {
    vi.stubEnv("LOWER_LIST", file("mm"));
    vi.stubEnv(lower, file("relu"));
    vi.stubEnv(float32, file("tanh"));
    expect(probe()).toBe(REPLACED);
    expect(probe({ lowerList: ["matMul"] })).toBe("bfloat16 float32 float32 bfloat16");
  });

  test("a file saved on Windows reads like a clean one", () => {
    const lowerList = file(Buffer.from("\uFEFF# mine\r\n  ReLU \r\n\r\nsin, cos\r\n", "utf16le"));
    expect(probe({ lowerList, fp32List: ["tanh"] })).toBe(REPLACED);
  });

  test("an op on both lists is lowered, and PyTorch's names reach the fused ops", () => {
    expect(probe({ lowerList: ["exp"], fp32List: ["exp"] })).toMatch(/bfloat16$/);
    const linear = (lowerList) =>
      autocast({ lowerList }, () => storageOf(fused.linear(tf.ones([1, 2]), tf.ones([2, 2]))));
    expect([linear(["linear"]), linear(["bmm"])]).toEqual(["bfloat16", "float32"]);
  });

  test("an unknown name gets one warning, and a missing file an error", () => {
    const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
    for (let i = 0; i < 2; i++) probe({ fp32List: ["cross_entropy", "cdist", "tan"] });
    expect(warn.mock.calls).toEqual([[expect.stringMatching(/"cross_entropy" .* Did you mean "cross_entropy_loss"/)]]);
    probe({ lowerList: file("") });
    expect(warn).toHaveBeenLastCalledWith(expect.stringMatching(/is empty, and it replaces the default/));
    vi.stubEnv("FP32_LIST", join(folder, "absent.txt"));
    expect(probe).toThrow(/FP32_LIST names cannot be read.*absent\.txt/);
  });
});

test("bf16-mixed keeps float32 weights and gradients, and makes no copy of the weights", () => {
  const layer = new nn.Linear(4, 4);
  const kernels = [];
  const stop = observeKernels(({ name, inputs }) => kernels.push(`${name} ${inputs[0]?.shape}`));
  const { grads } = new PrecisionPlugin({ precision: "bf16" }).gradients(
    () => tf.sum(layer.forward(normal([3, 4]))),
    layer.parameters(),
  );
  stop();
  expect([...layer.parameters(), ...grads].map(storageOf)).toEqual(Array(4).fill("float32"));
  expect(kernels).toContain("Linear 3,4");
  expect(kernels).not.toContain("ToStorage 4,4");
});
