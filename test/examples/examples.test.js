import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { application, BIN, node, ROOT } from "../cli/folders.js";
import { copy } from "../../scripts/copy.js";

const metric = (output, name) => Number(new RegExp(`${name} +(\\S+)`).exec(output)[1]);

/** What each example must print. The example extension has its test in test/autoload. */
const CHECKS = {
  // The target's variance, which a constant guess would score, is 0.47.
  "custom-module.js": (output) => expect(metric(output, "val_loss")).toBeLessThan(0.2),
  "int8-tensor.js": (output) => expect(output).toMatch(/1051648 bytes in float32, 268288 in int8\n.*reloading: 0\n/),
  "layers-model.js": (output) => expect(metric(output, "val_acc")).toBeGreaterThan(0.85),
  "nested-autocast.js": (output) =>
    expect(output).toMatch(/outer: .* 256, .* bfloat16\ninner: .* 257, .* float32\nouter again: .* 256, .* bfloat16/),
  // The best straight line scores 0.2.
  "own-classes": (output) => expect(metric(output, "train_loss")).toBeLessThan(0.05),
};

// DINOv2 has its test in test/models/families.test.js, and bench/onnx.js runs the web page in a browser.
const examples = readdirSync(join(ROOT, "examples")).filter(
  (name) => !/^(trencadis-example-extension|dinov2|web|runs)$/.test(name),
);

test.each(examples)("the example %s runs and shows what it says", (name) => {
  const folder = application();
  copy(join(ROOT, "examples", name), join(folder, name));
  const { code, stdout, stderr } = node(name.endsWith(".js") ? [name] : [BIN, "fit", `${name}/recipe.yaml`], folder);
  expect(code, stderr).toBe(0);
  expect(CHECKS).toHaveProperty([name]);
  CHECKS[name](stdout);
});
