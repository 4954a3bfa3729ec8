import * as tf from "@tensorflow/tfjs";
import { autocast, DataLoader, MLPClassifier, nn, seedEverything } from "trencadis";
import { expect, onTestFinished, test, vi } from "vitest";
import { captureNotices, makeTrainer, ones, Probe, probeWith } from "./helpers.js";

const notices = captureNotices();

async function warningsOfFailure(model, train) {
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  onTestFinished(() => warn.mockRestore());
  await expect(makeTrainer().fit(model, { train })).rejects.toThrow();
  return warn.mock.calls.join("\n");
}

const classifier = () => new MLPClassifier({ inputSize: 2, hiddenSizes: [], numClasses: 2 });

test("samples in place of batches point to DataLoader", async () => {
  const model = probeWith({ trainingStep: ({ xs }) => xs.mean() });
  expect(await warningsOfFailure(model, [{ xs: [1, 2] }])).toMatch(/trainingStep failed.*new DataLoader\(samples\)/);
});

test("a tensor that a step left in a field points to tf.keep", async () => {
  const model = probeWith({
    trainingStep() {
      this.mask ??= tf.scalar(2);
      return tf.mul(this.weight, this.mask);
    },
  });
  expect(await warningsOfFailure(model, ones(2))).toMatch(/"mask" holds a disposed tensor.*tf\.keep/);
});

test("any other failure of a step gets no guess", async () => {
  expect(await warningsOfFailure(probeWith({ trainingStep: ({ ys }) => ys.mean() }), ones(1))).toBe("");
});

test("a loss that is cut off from the parameters is reported", async () => {
  await makeTrainer().fit(new Probe(), ones(1));
  expect(notices()).not.toContain("trains nothing");
  await makeTrainer().fit(probeWith({ trainingStep: () => tf.scalar(1) }), ones(1));
  expect(notices()).toContain("depends on no trainable parameter");
});

test("validation data as a third argument after options shows the right call", async () => {
  await expect(makeTrainer().fit(new Probe(), { train: ones(1) }, ones(1))).rejects.toThrow(
    "fit(model, { train, val })",
  );
});

test("a classifier says how samples give it labels, and that way works", async () => {
  const metricsWith = async (label) => {
    seedEverything(1);
    const data = new DataLoader([0, 1, 1].map((y) => ({ xs: [y, 1], ys: label(y) })));
    const trainer = makeTrainer();
    await trainer.fit(classifier(), { train: data, val: data });
    return trainer.callbackMetrics;
  };
  await expect(metricsWith((y) => y)).rejects.toThrow("Int32Array.of(label)");
  await expect(metricsWith((y) => y + 0.5)).rejects.toThrow("For regression");
  expect(await metricsWith((y) => Int32Array.of(y))).toEqual(await metricsWith((y) => tf.scalar(y, "int32")));
});

test("arrays, paths and missing options are answered with the right call", () => {
  const layer = new nn.Linear(2, 1);
  expect(() => layer.forward([[1, 2]])).toThrow("tf.tensor(values)");
  for (const state of ["weights.safetensors", { tensors: layer.stateDict(), metadata: {} }]) {
    expect(() => layer.loadStateDict(state)).toThrow("loadSafetensors(path).tensors");
  }
  expect(() => autocast(() => 1)).toThrow("autocast({}, fn)");
});
