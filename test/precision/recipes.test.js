import { CurrentScaling, DelayedScaling, MXFP8BlockScaling } from "trencadis";
import { describe, expect, test } from "vitest";
import { CPU_PROFILE, gaudiProfile } from "../../src/precision/index.js";

const [gaudi2, gaudi3] = [gaudiProfile("gaudi2"), gaudiProfile("gaudi3")];

/** The scale in use at each step, and after the last. */
function scalesFor(amaxes, options, device, role = "input") {
  const scaler = new DelayedScaling(options).createScaler(role, device);
  const scales = [scaler.plan().scale];
  for (const amax of amaxes) {
    for (const each of [amax].flat()) scaler.record(each);
    scaler.update();
    scales.push(scaler.plan().scale);
  }
  return scales;
}

describe("DelayedScaling", () => {
  test("has Transformer Engine 2.20's defaults", () => {
    expect(new DelayedScaling().options).toMatchObject({
      margin: 0,
      interval: 1,
      fp8Format: "HYBRID",
      amaxHistoryLen: 1024,
      amaxComputeAlgo: "max",
    });
  });

  test.each([
    [3.5, 0, [64, 128, 16384, 128]],
    [1, 1, [64, 224, 16384, 128]],
    [1000, 0, [0.125, Math.fround(0.448), 32, 0.25]],
  ])("an amax of %d with margin %d", (amax, margin, expected) => {
    const setups = [[gaudi2], [CPU_PROFILE], [gaudi2, "gradOutput"], [gaudi3]];
    expect(setups.map((setup) => scalesFor([amax], { margin }, ...setup)[1])).toEqual(expected);
  });

  test.each([
    [{ amaxHistoryLen: 1 }, gaudi2, [1, 64, 16, 128, 256, 512]],
    [{ amaxHistoryLen: 3 }, gaudi2, [1, 64, 16, 16, 16, 128]],
    [{ amaxHistoryLen: 3 }, CPU_PROFILE, [1, 224, 56, 56, 56, 448]],
    [{ amaxHistoryLen: 3, amaxComputeAlgo: "most_recent" }, CPU_PROFILE, [1, 224, 56, 448, 896, 1792]],
    [{ amaxHistoryLen: 1, interval: 2 }, CPU_PROFILE, [1, 1, 56, 56, 896, 896]],
    [{ amaxHistoryLen: 1, powerOfTwo: false }, gaudi2, [1, 120, 30, 240, 480, 960]],
    [{ amaxHistoryLen: 1, powerOfTwo: true }, CPU_PROFILE, [1, 128, 32, 256, 512, 1024]],
    [{ amaxHistoryLen: 3, amaxComputeAlgo: (history) => history[2] }, CPU_PROFILE, [1, 1, 224, 56, 448, 896]],
    [
      { amaxHistoryLen: 1, scalingFactorComputeAlgo: (amax, old, max) => old + max / amax },
      gaudi2,
      [1, 121, 151, 391, 871, 1831],
    ],
  ])("follows its history with %o", (options, device, expected) => {
    expect(scalesFor([2, 8, 1, 0.5, 0.25], options, device)).toEqual(expected);
  });

  test("a degenerate amax keeps the scale, and a tiny one gives a finite scale", () => {
    expect(scalesFor([2, 0, Infinity, NaN, 4], { amaxHistoryLen: 1 }, CPU_PROFILE)).toEqual([
      1, 224, 224, 224, 224, 112,
    ]);
    expect(scalesFor([Infinity, 4], {}, CPU_PROFILE)).toEqual([1, 1, 112]);
    expect([CPU_PROFILE, gaudi2].map((device) => scalesFor([1e-40], {}, device)[1])).toEqual([
      3.4028234663852886e38,
      2 ** 127,
    ]);
  });

  test("the largest of several calls sets the scale", () => {
    expect(scalesFor([[8, 2]], { amaxComputeAlgo: "most_recent" }, CPU_PROFILE)).toEqual([1, 56]);
  });

  test.each([
    ["HYBRID", "e4m3 e4m3 e5m2"],
    ["e4m3", "e4m3 e4m3 e4m3"],
    ["E5M2", "e5m2 e5m2 e5m2"],
  ])("%s", (fp8Format, expected) => {
    const recipe = new DelayedScaling({ fp8Format, stochasticRounding: true });
    const plans = ["input", "weight", "gradOutput"].map((role) => recipe.createScaler(role, gaudi2).plan());
    expect(plans.map(({ storage }) => storage.slice(-4)).join(" ")).toBe(expected);
    expect(plans.map(({ stochasticRounding }) => stochasticRounding)).toEqual([false, false, true]);
  });
});

const planFor = (recipe, amaxes) =>
  recipe
    .createScaler("input", CPU_PROFILE)
    .plan({ shape: [amaxes.length, 32], summedAxis: 1, amax: () => Float32Array.from(amaxes) });

test("current scaling gives torchao's scales", () => {
  const amaxes = [3, 0.02, 1000, 0];
  expect(amaxes.map((amax) => planFor(new CurrentScaling(), [amax]).scale)).toEqual(
    [448 / 3, 22400, 0.448, 4.48e14].map(Math.fround),
  );
  expect([...planFor(new CurrentScaling({ granularity: "rowwise" }), amaxes).scale]).toEqual([
    128,
    16384,
    0.25,
    2 ** 48,
  ]);
});

test.each([
  ["floor", [119, 127, 113, 0]],
  ["up", [119, 128, 114, 0]],
])("MXFP8's %s rule gives the known exponent bytes", (scaleRounding, bytes) => {
  const { scale, block } = planFor(new MXFP8BlockScaling({ scaleRounding }), [1, 500, 0.03, 0]);
  expect([[...scale].map((factor) => 127 - Math.log2(factor)), block]).toEqual([bytes, [1, 32]]);
});
