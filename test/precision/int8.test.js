import { join } from "node:path";
import { fileURLToPath } from "node:url";
import * as tf from "@tensorflow/tfjs";
import {
  autocast,
  CausalLM,
  DelayedScaling,
  fp8Autocast,
  Int8MixedPrecision,
  loadSafetensors,
  nn,
  PrecisionPlugin,
  seedEverything,
  storageOf,
  Trainer,
} from "trencadis";
import { PrecisionMonitor } from "trencadis/callbacks";
import { afterEach, expect, test, vi } from "vitest";
import { ALL_PATHS, describeEngines, describePaths, expectClose, integers, signalToNoise } from "../backend/helpers.js";
import { scratchFolder } from "../io/scratch.js";

const { tensors: torchao } = loadSafetensors(
  fileURLToPath(new URL("../fixtures/precision/int8.safetensors", import.meta.url)),
);
const RESULTS = ["y", "dx", "dweight", "dbias"];

afterEach(() => vi.restoreAllMocks());

function pass(scope) {
  const [weight, bias] = [tf.variable(torchao.weight), tf.variable(torchao.bias)];
  const layer = new nn.Fp8Linear(72, 24, { weight, bias });
  const { value, grads } = tf.valueAndGrads((x) => scope(() => layer.forward(x)))(
    [torchao.x, weight, bias],
    torchao.dy,
  );
  return [value, ...grads];
}

const inInt8 = (options) => (fn) => fp8Autocast({ recipe: new Int8MixedPrecision(options) }, fn);

function testAgainstTorchao() {
  test("has torchao's output and gradients", () => {
    pass(inInt8()).forEach((result, i) => expectClose(result, torchao[RESULTS[i]], 1e-6, RESULTS[i]));
  });
}

describePaths("an int8 layer", testAgainstTorchao, ALL_PATHS);
describeEngines("an int8 layer", testAgainstTorchao, ["tfjs"]);

test.each(["output", "gradInput", "gradWeight"])("with %s off, that product alone is in bf16", (option) => {
  const [exact, mixed] = [pass((fn) => fn()), pass(inInt8({ [option]: false }))];
  const changed = ["output", "gradInput", "gradWeight"].indexOf(option);
  mixed.forEach((result, i) => i !== changed && expectClose(result, torchao[RESULTS[i]], 1e-6));
  const [bf16, int8] = [mixed[changed], torchao[RESULTS[changed]]].map((result) =>
    signalToNoise(exact[changed], result),
  );
  expect(bf16).toBeGreaterThan(int8 + 6);
  expect(bf16).toBeLessThan(60);
});

test("a stock dense layer gives the same, in bf16 under the plugin and in float32 where autocast is off", () => {
  const weights = [tf.transpose(torchao.weight), torchao.bias];
  const model = tf.sequential({ layers: [tf.layers.dense({ units: 24, inputShape: [72], weights })] });
  const plugin = new PrecisionPlugin({ precision: "int8-mixed", includeHead: true });
  plugin.convertModules(model);
  const sources = [torchao.x, model.trainableWeights[0].read()];
  const { value, grads } = tf.valueAndGrads((x) => inInt8()(() => model.apply(x)))(sources, torchao.dy);
  [value, grads[0], tf.transpose(grads[1])].forEach((result, i) => expectClose(result, torchao[RESULTS[i]], 1e-6));
  expect(storageOf(plugin.forward(() => model.apply(torchao.x)))).toBe("bfloat16");
  const plain = plugin.forward(() => autocast({ enabled: false }, () => model.apply(torchao.x)));
  expectClose(plain, model.apply(torchao.x), 0);
});

test("a recipe belongs to one precision", () => {
  const make = (precision, recipe) => () => new PrecisionPlugin({ precision, recipe });
  expect(make("fp8", new Int8MixedPrecision())).toThrow('Int8MixedPrecision needs the precision "int8-mixed"');
  expect(make("int8-mixed", new DelayedScaling())).toThrow('DelayedScaling needs the precision "fp8"');
});

async function fit({ ckptPath, plugin, ...options }) {
  seedEverything(1);
  const config = {
    vocab_size: 32,
    hidden_size: 32,
    intermediate_size: 48,
    num_hidden_layers: 1,
    num_attention_heads: 2,
  };
  const model = new CausalLM({ config });
  const ids = integers([4, 12], 32);
  const plugins = [new PrecisionPlugin({ precision: "int8-mixed", ...plugin })];
  const trainer = new Trainer({
    plugins,
    logger: false,
    enableCheckpointing: false,
    enableProgressBar: false,
    ...options,
  });
  await trainer.fit(model, { train: Array(30).fill({ xs: ids, ys: ids }), ckptPath });
  return { trainer, weights: model.parameters().flatMap((each) => [...each.dataSync()]) };
}

test("a Trainer learns in int8, leaves out what is excluded, monitors the rest, and says that Gaudi lacks it", async () => {
  const said = vi.spyOn(console, "error").mockImplementation(() => {});
  const callbacks = [new PrecisionMonitor({ everyNSteps: 30 })];
  const { trainer } = await fit({ accelerator: "hpu", maxSteps: 30, callbacks, plugin: { exclude: "*.down_proj" } });
  const metrics = trainer.callbackMetrics;
  expect(metrics.train_loss).toBeLessThan(Math.log(32) - 0.5);
  expect(trainer.precisionPlugin.conversion.skipped.map(({ name }) => name)).toEqual([
    "model.layers.0.mlp.down_proj",
    "lm_head",
  ]);
  for (const tensor of ["input", "weight", "grad_output", "output"]) {
    expect(metrics[`int8/model.layers.0.mlp.up_proj/${tensor}_snr`]).toSatisfy((snr) => snr > 35 && snr < 50);
  }
  expect(said.mock.calls.join("\n")).toMatch(/6 layers run in int8[^]*not a Gaudi format/);
});

test("it resumes exactly", async () => {
  const ckptPath = join(scratchFolder(), "half.safetensors");
  await (await fit({ maxSteps: 3 })).trainer.saveCheckpoint(ckptPath);
  expect((await fit({ maxSteps: 6, ckptPath })).weights).toEqual((await fit({ maxSteps: 6 })).weights);
});
