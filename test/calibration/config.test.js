import { FP8Config } from "trencadis";
import { expect, test } from "vitest";
import { methodFor } from "../../src/quantization/inc/scale-methods.js";
import { scratchFile } from "../io/scratch.js";
import { captured } from "./helpers.js";

test("old spellings, any letter case, booleans as text and camelCase keys are all understood", () => {
  const { settings, methods } = new FP8Config({
    method: "HOOKS",
    mode: "measure",
    whitelist: { types: ["Linear"] },
    blacklist: { names: ["lm_head"] },
    scaleMethod: "ACT_MAXABS_POW2_WEIGHTS_PCS_OPT_POW2",
    use_qdq: "True",
    fp8Config: "e5m2",
  });
  expect(settings).toMatchObject({ mode: "MEASURE", use_qdq: true, fp8_config: "E5M2", scale_format: "CONST" });
  expect([settings.allowlist.types, settings.blocklist.names]).toEqual([["Linear"], ["lm_head"]]);
  expect(methods.default.name).toBe("act_maxabs_pow2_weights_pcs_opt_pow2");
});

test("a config saved on Windows reads like a clean one", () => {
  const text = '\ufeff{\r\n "mode": "MEASURE"\r\n}\r\n';
  for (const encoding of ["utf8", "utf16le"]) {
    const config = FP8Config.fromJsonFile(scratchFile("c.json", Buffer.from(text, encoding)));
    expect([config.measure, config.quantize, config.settings.dump_stats_path]).toEqual([true, false, "stats"]);
  }
});

test("an unknown plain key draws a warning with the nearest name", () => {
  const warnings = captured("warn");
  new FP8Config({ scale_metod: "unit_scale" });
  expect(warnings.join()).toMatch(/"scale_metod" has no effect.*"scale_method"/);
});

test.each([
  [{ scale_method: "maxabs_hx" }, /Did you mean "maxabs_hw"/],
  [{ scale_method: "smoothquant_opt" }, /SmoothQuant is not supported/],
  [{ mode: "LOAD" }, /mode LOAD/],
  [{ hp_dtype: "FP64" }, /BF16.*FP16.*FP32/],
  [{ blocklst: { names: [] } }, /unknown key "blocklst". Did you mean "blocklist"/],
  [{ blocklist: {}, blacklist: {} }, /blocklist twice/],
  [{ blocklist: { names: ["*.mlp"] } }, /regular expression/],
  [{ row_parallel_linear_allreduce_quantization: "true" }, /all-reduce in FP8/],
  [{ mod_dict: { Mine: "linear" } }, /registerPatchedModule/],
  [{ scale_method: "maxabs_pcs_pow2" }, /needs "dynamic_quantization"/],
  [{ dynamic_quantization: true }, /activation scales of maxabs_hw/],
  [{ dynamic_quantization: true, scale_method: "maxabs_pow2", use_qdq: true }, /excludes use_qdq/],
  [{ scale_params: { input_backoff: 0 } }, /input_backoff/],
  [{ scale_params: { weight_scales: [1] } }, /only for the methods that search/],
  [{ scale_method: { default: { weight: { granularity: "PCS" } } } }, /no scale method has/],
])("%j is refused by name", (keys, message) => {
  expect(() => new FP8Config(keys)).toThrow(message);
});

test("a method for a name beats one for a layer index, then one for a type, then the default", () => {
  const both = (rounding_method, scale_value_type) => ({
    weight: { rounding_method, scale_value_type },
    activation: { rounding_method, scale_value_type },
  });
  const { methods } = new FP8Config({
    scale_method: {
      default: both("hw_aligned"),
      nodes: { "layers.1.q": both("IDENTITY") },
      layers: { 1: both("POW2") },
      layer_types: { Matmul: both("SCALE_UNIT", "FIXED_VALUE") },
    },
  });
  const names = [
    ["layers.1.q", "Matmul"],
    ["layers.1.k", "Matmul"],
    ["layers.10.k", "Matmul"],
    ["constructor", "Linear"],
  ];
  expect(names.map(([name, type]) => methodFor(methods, name, [type]).name)).toEqual([
    "maxabs_arbitrary",
    "maxabs_pow2",
    "unit_scale",
    "maxabs_hw",
  ]);
  expect(methods.default.weight.backoff).toBe(1);
});
