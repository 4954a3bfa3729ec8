import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import {
  autocast,
  checkpointed,
  CurrentScaling,
  DelayedScaling,
  fp8Autocast,
  fused,
  HPUPrecisionPlugin,
  loadSafetensors,
  memoryStats,
  MXFP8BlockScaling,
  nn,
  seedEverything,
  storageOf,
  toStorage,
} from "trencadis";
import { describe, expect, test } from "vitest";
import {
  describeEngines,
  describePaths,
  ENGINES,
  expectClose,
  normal,
  signalToNoise,
  snapshot,
} from "../backend/helpers.js";

const { tensors: torchao } = loadSafetensors(
  fileURLToPath(new URL("../fixtures/precision/torchao.safetensors", import.meta.url)),
);

const RECIPES = {
  delayed: new DelayedScaling(),
  tensorwise: new CurrentScaling(),
  rowwise: new CurrentScaling({ granularity: "rowwise" }),
  mx_up: new MXFP8BlockScaling(),
  mx_floor: new MXFP8BlockScaling({ scaleRounding: "floor" }),
  stochastic: new DelayedScaling({ stochasticRounding: true }),
};

const layerOf = (weight, bias) =>
  new nn.Fp8Linear(weight.shape[1], weight.shape[0], { weight: tf.variable(weight), bias: bias && tf.variable(bias) });

function pass(layer, x, dy, options) {
  const forward = (given) => (options ? fp8Autocast(options, () => layer.forward(given)) : layer.forward(given));
  const { value, grads } = tf.valueAndGrads(forward)([x, ...layer.parameters()], dy);
  return { y: value, dx: grads[0], dweight: grads[1], dbias: grads[2] };
}

const scalesOf = (layer) => ["input", "weight", "gradOutput"].map((role) => layer.fp8State.stateDict()[role].scale);

function matchesTorchao() {
  test.each(["tensorwise", "rowwise", "mx_up", "mx_floor"])("%s outputs and gradients match torchao", (name) => {
    const [x, dy] = [torchao.x, torchao.dy].map((rows) => (name.startsWith("mx") ? tf.slice(rows, 0, 32) : rows));
    const results = pass(layerOf(torchao.weight, torchao.bias), x, dy, { recipe: RECIPES[name] });
    const keys = Object.keys(results).filter((key) => `${name}.${key}` in torchao);
    expect(keys.length).toBeGreaterThanOrEqual(3);
    for (const key of keys) expectClose(results[key], torchao[`${name}.${key}`], 2e-6, key);
  });
}

describePaths("FP8 linear", matchesTorchao);
describeEngines("FP8 linear", matchesTorchao, ENGINES.slice(1));

describeEngines(
  "FP8 training",
  () => {
    test.each(Object.keys(RECIPES))("%s tracks float32 at odd sizes, and on a last batch of one row", (name) => {
      const layer = layerOf(normal([15, 33], 2, 0.02), normal([15], 3, 0.02));
      for (const rows of [37, 37, 1]) {
        const [x, dy] = [normal([rows, 33]), normal([rows, 15], 4, 1e-3)];
        const [exact, low] = [pass(layer, x, dy), pass(layer, x, dy, { recipe: RECIPES[name] })];
        for (const key of ["y", "dx", "dweight"])
          expect(signalToNoise(exact[key], low[key])).toSatisfy((db) => db > 17 && db < 35);
        expectClose(low.dbias, exact.dbias, 0);
      }
    });

    test.each(Object.keys(RECIPES))("%s gives zeros for zeros", (name) => {
      const { y, dx, dweight } = pass(layerOf(tf.zeros([3, 4])), tf.zeros([2, 4]), tf.zeros([2, 3]), {
        recipe: RECIPES[name],
      });
      expect([y, dx, dweight].map((x) => tf.max(tf.abs(x)).dataSync()[0])).toEqual([0, 0, 0]);
    });

    test("training updates the scales, and evaluation computes in FP8 but leaves them", () => {
      const layer = layerOf(tf.tensor([[0.1]]));
      const evaluate = () => fp8Autocast({ device: "hpu" }, () => layer.forward(tf.tensor([[300]]))).dataSync()[0];
      expect([evaluate(), scalesOf(layer)]).toEqual([240 * 0.1015625, [1, 1, 1]]);
      // A recipe that is made anew for each step is still the same recipe.
      pass(layer, tf.tensor([[2]]), tf.tensor([[3.5]]), { device: "hpu", recipe: new DelayedScaling() });
      evaluate();
      expect(scalesOf(layer)).toEqual([64, 2048, 16384]);
    });

    test.each(Object.keys(RECIPES))("recomputing activations changes nothing under %s", (name) => {
      const run = (recomputes) => {
        seedEverything(3);
        const [gate, up, down] = [
          [6, 5],
          [6, 5],
          [4, 6],
        ].map((shape, i) => layerOf(normal(shape, i + 1)));
        const block = (x) => down.forward(fused.swiGlu(gate.forward(x), tf.dropout(up.forward(x), 0.3)));
        const parameters = [gate, up, down].map((layer) => layer.weight);
        const steps = [1, 4, 0.1].map((size) => {
          const apply = (x) => (recomputes ? checkpointed((y) => checkpointed(block, [y]), [x]) : block(x));
          const loss = (x) => tf.sum(autocast({}, () => fp8Autocast({ recipe: RECIPES[name] }, () => apply(x))));
          const { value, grads } = tf.valueAndGrads(loss)([normal([3, 5], 9, size), ...parameters]);
          return [value, ...grads].map(snapshot);
        });
        return [steps, [gate, up, down].map((layer) => layer.fp8State.stateDict())];
      };
      expect(run(true)).toEqual(run(false));
    });
  },
  ENGINES,
);

describe("FP8 regions", () => {
  const layer = layerOf(tf.tensor([[0.1]]));
  const output = () => layer.forward(tf.ones([1, 1]));
  const value = () => output().dataSync()[0];

  test("nest, and autocast that is off means float32", () => {
    const [fp8, exact] = [0.1015625, Math.fround(0.1)];
    expect(value()).toBe(exact);
    fp8Autocast({}, () => {
      expect([value(), fp8Autocast({ enabled: false }, value), autocast({ enabled: false }, value)]).toEqual([
        fp8,
        exact,
        exact,
      ]);
      expect(autocast({ enabled: false }, () => [autocast({}, value), fp8Autocast({}, value)])).toEqual([fp8, fp8]);
      expect([storageOf(output()), storageOf(autocast({}, output))]).toEqual(["float32", "bfloat16"]);
    });
  });

  test("a user's recipe chooses the casts, and a wrong plan is named", () => {
    const recipe = (plan) => ({ createScaler: () => ({ plan: () => plan }) });
    expect(fp8Autocast({ recipe: recipe({ storage: "float8_e5m2", scale: 1 }) }, value)).toBe(0.09375);
    const short = recipe({ storage: "float8_e5m2", scale: new Float32Array(2), block: [1, 1] });
    expect(() => fp8Autocast({ recipe: short }, value)).toThrow(/one scale a block.*2 scales/);
    expect(() => fp8Autocast({ recipe: "delayed" }, value)).toThrow(/expected an FP8 recipe/);
  });

  test("two micro-batches share their scales, and the larger amax sets the next", () => {
    const model = layerOf(tf.ones([1, 1]));
    const plugin = new HPUPrecisionPlugin({ precision: "fp8", recipe: new DelayedScaling({ amaxHistoryLen: 1 }) });
    for (const amax of [8, 2]) plugin.gradients(() => tf.sum(model.forward(tf.tensor([[amax]]))), [model.weight]);
    expect(scalesOf(model)[0]).toBe(1);
    plugin.shouldStep([]);
    expect(scalesOf(model)[0]).toBe(16);
  });

  test("layers that read one input hold it for backward as one byte a value, once", () => {
    const layers = [1, 2, 3].map((seed) => layerOf(normal([8, 64], seed)));
    const source = normal([100, 64]);
    let held;
    const loss = () => {
      const before = memoryStats().InUse;
      const outputs = tf.tidy(() => {
        const x = toStorage(source, "bfloat16");
        return autocast({}, () => fp8Autocast({}, () => layers.map((each) => each.forward(x))));
      });
      held = memoryStats().InUse - before - 3 * 100 * 8 * 2;
      return tf.sum(tf.addN(outputs));
    };
    tf.variableGrads(
      loss,
      layers.map((each) => each.weight),
    );
    expect(held).toBe(100 * 64);
  });
});
