import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { application, BIN, link, node, ROOT } from "../cli/folders.js";

const ENTRY = `
import { acceleratorRegistry, CPUAccelerator } from "trencadis";
import "trencadis/callbacks";
globalThis.loads = (globalThis.loads ?? 0) + 1;
export class Theirs extends CPUAccelerator {}
acceleratorRegistry.register("theirs", () => new Theirs());`;

const TRENCADIS = 'import { Trainer } from "trencadis";';
const EXTENSION = 'import { Theirs } from "theirs";';
const MAKE = 'const { accelerator } = new Trainer({ accelerator: "theirs" });';
const REPORT = "console.log(globalThis.loads, accelerator instanceof Theirs);";
const LATE_EXTENSION = 'const { Theirs } = await import("theirs");';

function withExtension(main, { entry = ENTRY, declared = { entry: "./index.js" }, files } = {}) {
  return application({
    "package.json": { type: "module", dependencies: { theirs: "1", trencadis: "*", "not-installed": "1" } },
    "node_modules/theirs/package.json": { name: "theirs", type: "module", exports: "./index.js", trencadis: declared },
    "node_modules/theirs/index.js": entry,
    "node_modules/indirect/package.json": { name: "indirect", type: "module", trencadis: "./index.js" },
    "node_modules/indirect/index.js": 'throw new Error("only direct dependencies may load");',
    "main.js": main.join("\n"),
    ...files,
  });
}

const SLOW_ENTRY = `await new Promise((resolve) => setTimeout(resolve, 100));${ENTRY}`;

test.each([
  ["the application imports only trencadis", [TRENCADIS, MAKE, LATE_EXTENSION], ENTRY],
  ["the application imports the extension first", [EXTENSION, TRENCADIS, MAKE], ENTRY],
  ["the application imports the extension second", [TRENCADIS, EXTENSION, MAKE], ENTRY],
  ["both are imported dynamically", [LATE_EXTENSION, 'const { Trainer } = await import("trencadis");', MAKE], ENTRY],
  ["the extension has a top-level await", [TRENCADIS, MAKE, LATE_EXTENSION], SLOW_ENTRY],
  ["it has a top-level await and is imported first", [EXTENSION, TRENCADIS, MAKE], SLOW_ENTRY],
])("an extension loads once and in time when %s", (_, main, entry) => {
  const { code, stdout, stderr } = node(["main.js"], withExtension([...main, REPORT], { entry }));
  expect([code, stdout], stderr).toEqual([0, "1 true\n"]);
  expect(stderr).not.toContain("extension");
});

describe.skipIf(!process.features.require_module)("require()", () => {
  const REQUIRE = 'const { Trainer } = require("trencadis"); require("trencadis/callbacks");';
  const run = (main, entry) => node(["main.cjs"], withExtension([], { entry, files: { "main.cjs": main.join("\n") } }));

  test("loads an extension once and in time, and gives the classes that import gives", () => {
    const both = 'import("trencadis").then((other) => console.log(other.Trainer === Trainer, globalThis.loads));';
    const { code, stdout, stderr } = run([REQUIRE, MAKE, 'const { Theirs } = require("theirs");', REPORT, both]);
    expect([code, stdout], stderr).toEqual([0, "1 true\ntrue 1\n"]);
  });

  test("says that an extension with a top-level await comes later", () => {
    const { stdout, stderr } = run([REQUIRE, 'process.on("exit", () => console.log(globalThis.loads));'], SLOW_ENTRY);
    expect([stdout, stderr]).toEqual(["1\n", expect.stringContaining('"theirs" has a top-level await')]);
  });
});

test("an entry that waits for a module of the application's does not hang, and is named in a warning", () => {
  const files = { "node_modules/theirs/register.js": 'import "./index.js"; console.log("registered");' };
  const folder = withExtension([EXTENSION, TRENCADIS, MAKE, REPORT], { declared: "./register.js", files });
  const { code, stdout, stderr } = node(["main.js"], folder);
  expect([code, stdout], stderr).toEqual([0, "1 true\nregistered\n"]);
  expect(stderr).toContain('"theirs" registers only after');
});

test("extensions are those of the script's package, whatever the working directory", () => {
  const folder = withExtension([TRENCADIS, "console.log(globalThis.loads, typeof Trainer);"]);
  expect(node([join(folder, "main.js")], ROOT).stdout).toBe("1 function\n");
});

test("TRENCADIS_AUTOLOAD=0 loads nothing", () => {
  const { stderr } = node(["main.js"], withExtension([TRENCADIS, MAKE]), { TRENCADIS_AUTOLOAD: "0" });
  expect(stderr).toContain('Unknown accelerator "theirs"');
});

test.each([
  ["throws", { entry: 'throw new Error("no driver found");' }, "no driver found"],
  ["has a syntax error", { entry: "export export" }, "Unexpected token"],
  ["lacks its entry", { declared: { entry: "./gone.js" } }, "gone.js does not exist"],
])("an extension that %s is named in the error", (_, extension, reason) => {
  const { code, stderr } = node([BIN, "doctor"], withExtension([], extension));
  expect(code).toBe(2);
  expect(stderr).toMatch(
    new RegExp(`^error: The extension "theirs" failed to load: .*${reason}.*TRENCADIS_AUTOLOAD=0`, "m"),
  );
});

test("the example extension adds an accelerator, a strategy, a plugin and a kernel", () => {
  const name = "trencadis-example-extension";
  const main = `
import * as tf from "@tensorflow/tfjs";
import { existsSync } from "node:fs";
import { optim, Trainer, TrainingModule } from "trencadis";
class Model extends TrainingModule {
  weight = tf.variable(tf.scalar(1));
  trainingStep() { return tf.mul(this.weight, 100); }
  configureOptimizers() { return new optim.SGD(this.parameters(), { lr: 0.25 }); }
}
const model = new Model();
const trainer = new Trainer({ accelerator: "load_aware", strategy: "sign", plugins: ["backup"], maxEpochs: 1 });
await trainer.fit(model, { train: [{ xs: tf.ones([1]) }] });
const roots = tf.engine().runKernel("CubeRoot", { x: tf.tensor([27, -8]) });
const hasBackup = existsSync(trainer.saveCheckpoint() + ".previous");
console.log(JSON.stringify([model.weight.arraySync(), roots.arraySync(), hasBackup, "LoadAverage" in trainer.accelerator.getDeviceStats()]));`;
  const folder = application({ "package.json": { type: "module", devDependencies: { [name]: "*" } }, "main.js": main });
  link(join(ROOT, "examples", name), join(folder, "node_modules", name));
  const { code, stdout, stderr } = node(["main.js"], folder);
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout)).toEqual([0.75, [3, -2], true, true]);
});

test("a recipe that names the class of a linked extension does not load it again", () => {
  const folder = application({
    "package.json": { dependencies: { theirs: "1" } },
    "linked/package.json": { type: "module", exports: "./index.js", trencadis: "./index.js" },
    "linked/index.js": `${ENTRY} console.log("loaded");`,
  });
  link(join(folder, "linked"), join(folder, "node_modules/theirs"));
  const flags = ["--trainer.accelerator", "theirs#Theirs", "--print_config"];
  const { code, stdout, stderr } = node([BIN, "fit", join(ROOT, "recipes/rings.yaml"), ...flags], folder);
  expect([code, stdout.match(/^loaded$/gm)], stderr).toEqual([0, ["loaded"]]);
});
