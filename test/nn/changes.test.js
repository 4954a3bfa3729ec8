import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { addLora, autocast, compile, convert, CurrentScaling, finalizeCalibration, fp8Autocast } from "trencadis";
import { Float8WeightOnlyConfig, HPUPrecisionPlugin, mergeLora, nn, prepare, quantize, storageOf } from "trencadis";
import { optim, Trainer, TrainingModule, VisionTransformer } from "trencadis";
import { describe, expect, test } from "vitest";
import { changeLayer } from "../../src/nn/changes.js";
import { CPU_PROFILE } from "../../src/precision/index.js";
import { captured, freshConfig } from "../calibration/helpers.js";
import { expectClose, gradientsOf, moduleWith, random, valuesOf, withSeed } from "./helpers.js";

const fp8 = (options) => new HPUPrecisionPlugin({ precision: "fp8", ...options });
const inFp8 = (model, plugin = fp8()) => (plugin.convertModules(model), plugin.conversion.converted);
const anyOrder = (items) => fc.shuffledSubarray(items, { minLength: items.length });

describe("changes", () => {
  const KINDS = ["fp8", "calibration", "adapter", "shard", "recompute", "compile"];
  const noting = (kind) => ({ kind, around: (next, args) => [kind, ...next(...args)] });

  test("nest in one order however they were made, and are undone in any order", () => {
    const check = (made, undone) => {
      const layer = moduleWith({ forward: () => [] });
      const before = Object.getOwnPropertyDescriptors(layer);
      const undos = new Map(made.map((kind) => [kind, changeLayer(layer, noting(kind))]));
      for (const kind of undone) {
        expect(layer.forward()).toEqual(KINDS.filter((each) => undos.has(each)).reverse());
        undos.get(kind)();
        undos.delete(kind);
      }
      expect(Object.getOwnPropertyDescriptors(layer)).toEqual(before);
    };
    fc.assert(fc.property(anyOrder(KINDS), anyOrder(KINDS), check), { seed: 1, numRuns: 30 });
  });

  test("live with a method that a user puts around them", () => {
    const layer = moduleWith({ forward: () => [] });
    const undo = changeLayer(layer, noting("fp8"));
    const inner = layer.forward;
    layer.forward = () => ["user", ...inner()];
    changeLayer(layer, noting("compile"));
    undo();
    expect(layer.forward()).toEqual(["user", "compile"]);
  });

  const lora = (model) => {
    withSeed(2, () => addLora(model, { rank: 2 }));
    for (const [name, each] of model.namedParameters()) if (name.endsWith("lora_B")) each.assign(random(each.shape));
  };
  const common = {
    lora,
    recompute: (model) => model.checkpointActivations("layers.0"),
    compile: (model) => compile(model.layers[0]),
  };
  test.each([
    ["FP8 training", (model) => fp8().convertModules(model)],
    ["quantize", (model) => quantize(model, new Float8WeightOnlyConfig())],
    ["convert", (model) => convert(model, { scale_method: "unit_scale" })],
  ])("%s, LoRA, recomputation and compile give the same gradients in any order", (_, lower) => {
    captured("warn");
    const steps = { lower, ...common };
    const run = (order) => {
      const model = withSeed(1, () => new nn.Sequential(new nn.Linear(8, 8), tf.tanh, new nn.Linear(8, 3)));
      for (const step of order) steps[step](model);
      const forward = () => fp8Autocast({ recipe: new CurrentScaling() }, () => model.forward(random([5, 8])));
      return valuesOf(gradientsOf(model, () => tf.sum(tf.square(forward()))));
    };
    const expected = run(["lower", "lora"]);
    expect(run(["lora"])).not.toEqual(expected);
    const check = (order) => {
      for (const [name, values] of Object.entries(run(order))) expectClose(values, expected[name], 1e-6, name);
    };
    fc.assert(fc.property(anyOrder(Object.keys(steps)), check), { seed: 1, numRuns: 8 });
  });
});

describe("linear layers", () => {
  test("a subclass is one unless it has its own forward, which an Fp8Linear's may have", () => {
    const doubling = (Base) =>
      class Doubled extends Base {
        forward(x) {
          return tf.mul(super.forward(x), 2);
        }
      };
    const [plain, own] = [new (class extends nn.Linear {})(4, 4), new (doubling(nn.Linear))(4, 4)];
    const { weight, bias } = plain;
    const model = moduleWith({ plain, own, born: new (doubling(nn.Fp8Linear))(4, 4, { weight, bias }) });
    model.outputHeads = () => [];
    expect(inFp8(model)).toEqual(["plain", "born"]);
    const run = (layer) => fp8Autocast({}, () => layer.forward(random([3, 4])));
    expect(run(model.born).arraySync()).toEqual(tf.mul(run(plain), 2).arraySync());
  });

  test("the hand-written ViT trains in FP8, calibrates, quantizes and takes adapters", async () => {
    const build = () => withSeed(1, () => new VisionTransformer({ numLayers: 1, hiddenSize: 16, mlpSize: 16 }));
    const x = random([2, 28, 28, 1]);
    const expected = build().forward(x);
    const expectNear = (actual) => {
      expectClose(actual, expected, 0.1);
      expect(actual.arraySync()).not.toEqual(expected.arraySync());
    };
    const trained = build();
    expect(inFp8(trained)).toHaveLength(7);
    expectNear(fp8Autocast({ recipe: new CurrentScaling() }, () => trained.forward(x)));
    const calibrated = prepare(build(), freshConfig().config);
    calibrated.forward(x);
    expect((await finalizeCalibration(calibrated)).modules).toHaveLength(8);
    expectNear(convert(calibrated).forward(x));
    const adapted = addLora(quantize(build(), new Float8WeightOnlyConfig()));
    expectNear(adapted.forward(x));
    for (const [name, each] of adapted.namedParameters()) if (name.endsWith("B")) each.assign(random(each.shape));
    const before = adapted.forward(x);
    expectClose(mergeLora(adapted).forward(x), before, 1e-4);
  });
});

describe("the head", () => {
  const linear = () => new nn.Linear(4, 4);

  test("is what outputHeads says, also inside another module, and no inner layer with a head's name", () => {
    const declaring = (heads) => moduleWith({ a: linear(), b: linear(), outputHeads: () => heads });
    expect(inFp8(declaring(["a"]))).toEqual(["b"]);
    expect(inFp8(moduleWith({ inner: declaring(["a"]) }))).toEqual(["inner.b"]);
    expect(inFp8(moduleWith({ body: declaring([]), mine: linear() }))).toEqual(["body.a", "body.b"]);
    expect(inFp8(moduleWith({ attention: { output: linear() }, fc: linear() }))).toEqual(["attention.output"]);
    expect(() => inFp8(declaring(["c"]))).toThrow(/outputHeads\(\) must list the paths.*\["c"\]/);
  });

  class Backwards extends TrainingModule {
    last = linear();
    first = linear();
    trainingStep({ xs }) {
      return tf.mean(tf.square(this.last.forward(this.first.forward(xs))));
    }
    configureOptimizers() {
      return new optim.SGD(this.parameters(), { lr: 0.1 });
    }
  }
  const quiet = { logger: false, enableProgressBar: false, enableCheckpointing: false, maxSteps: 2 };
  const fit = (model, plugin) =>
    new Trainer({ ...quiet, plugins: [plugin] }).fit(model, { train: [{ xs: random([2, 4]) }] });

  test("is otherwise the last layer to run, which a resumed run knows from the start", async () => {
    const [warnings] = [captured("warn"), captured("error")];
    const [plugin, resumed] = [fp8(), fp8()];
    await fit(new Backwards(), plugin);
    expect(plugin.conversion.converted).toEqual(["first"]);
    expect(warnings).toEqual([expect.stringMatching(/"last" runs last.*not "first"/)]);
    resumed.convertModules(new Backwards());
    resumed.loadStateDict(plugin.stateDict());
    expect(resumed.stateDict()).toEqual(plugin.stateDict());
  });

  test("does not stay in FP8 because an earlier run put it there", async () => {
    captured("error");
    const [model, second] = [new Backwards(), fp8()];
    await fit(model, fp8({ includeHead: true }));
    await fit(model, second);
    expect(second.conversion.converted).toEqual(["first"]);
  });
});

test("the spellings of Lightning, PyTorch and Transformer Engine work", () => {
  const [layer, x] = [new nn.Fp8Linear(4, 4), random([3, 4])];
  const storage = (options, op = tf.matMul) => storageOf(autocast(options, () => op(layer.weight, layer.weight)));
  expect([storage({ dtype: "bf16" }), storage({ dtype: "float32" })]).toEqual(["bfloat16", "float32"]);
  expect(["cpu", "hpu"].map((deviceType) => storage({ deviceType, dtype: "fp16" }, tf.mul))).toEqual([
    "float32",
    "float16",
  ]);
  const recipe = new CurrentScaling({ fp8Format: "E5M2" });
  const run = (options) => fp8Autocast(options, () => layer.forward(x)).arraySync();
  expect(run({ fp8Recipe: recipe })).toEqual(run({ recipe }));
  expect(run({ fp8Recipe: recipe })).not.toEqual(run({}));
  const plugin = new HPUPrecisionPlugin({ precision: "transformer-engine", device: "hpu" });
  expect(plugin.precision).toBe("fp8");
  expect(() => plugin.setup(layer, CPU_PROFILE)).toThrow(/device "hpu", but the accelerator is cpu/);
});
