// Installs the release as users would, with scripts off and no compiler, and runs it on each runtime and platform.
// It needs Linux on x64. Arguments choose among the cases; --full runs the whole main job in place of its start.
import assert from "node:assert/strict";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { packageRoot, VERSION } from "../../src/native/targets.js";
import { barePath, fetched, run, RUNTIMES } from "./runtimes.js";
import { runWindowsTests } from "./windows-tests.js";
import { copy } from "../copy.js";

const TARBALL = join(packageRoot(), "release", `trencadis-${VERSION}.tgz`);
const PACKAGE = join("node_modules", "trencadis");
const EXTENSION = "trencadis-example-extension";
const isFull = process.argv.includes("--full");

const SHORT_JOB = Object.entries({
  "trainer.max_steps": 10,
  "trainer.limit_val_batches": 2,
  "data.batch_size": 2,
  "data.seq_len": 32,
  "lr_scheduler.warmup_steps": 1,
  "model.sample_tokens": 8,
}).map(([key, value]) => `--${key}=${value}`);
/** A model that has learnt nothing scores ln 256 = 5.5. */
const HIGHEST_LOSS = 4.5;

const scratch = fs.mkdtempSync(join(tmpdir(), "trencadis café "));
process.on("exit", () => fs.rmSync(scratch, { recursive: true, force: true }));

/** The lines of docs/platforms.md. */
const NPM_LINE = ["install", "--ignore-scripts", TARBALL];
const INSTALLERS = {
  npm10: () => [fetched("npm10", "bin/npm-cli.js"), ...NPM_LINE],
  npm11: () => [fetched("npm11", "bin/npm-cli.js"), ...NPM_LINE],
  npm12: () => [fetched("npm12", "bin/npm-cli.js"), ...NPM_LINE],
  pnpm: () => [fetched("pnpm", "bin/pnpm.mjs"), "add", "--ignore-scripts", TARBALL, "@tensorflow/tfjs@4.22.0"],
};

const newestNode = () => fetched("node24", "bin/node");
const applications = new Map();

/** An empty project in which `installer` has installed the release. */
function application(installer = "npm11") {
  if (applications.has(installer)) return applications.get(installer);
  const cwd = join(scratch, installer);
  fs.mkdirSync(cwd);
  fs.writeFileSync(join(cwd, "package.json"), "{}");
  const env = { PATH: barePath(newestNode()), npm_config_audit: "false", npm_config_prefer_offline: "true" };
  run([newestNode(), ...INSTALLERS[installer]()], { cwd, env });
  applications.set(installer, cwd);
  return cwd;
}

function runIn(cwd, { command, env }, ...args) {
  const bare = { PATH: barePath(newestNode()), CXX: "", TRENCADIS_ADDON: "", TRENCADIS_ENGINE: "native" };
  return run([...command, ...args], { cwd, env: { ...bare, ...env } });
}

function train(cwd, runtime, ...flags) {
  const { pathOf = (path) => path } = runtime;
  const [bin, recipe] = ["bin/trencadis.js", "recipes/moby-dick.yaml"].map((file) => pathOf(join(cwd, PACKAGE, file)));
  const command = (...args) => JSON.parse(runIn(cwd, runtime, bin, ...args, "--json"));
  const { val_loss: loss, checkpoint } = command("fit", recipe, ...flags);
  assert(loss < HIGHEST_LOSS && checkpoint, `the validation loss is ${loss}`);
  return `loss ${loss.toFixed(4)}`;
}

/** A CommonJS program, in a project that has the example extension. */
function requireWithExtension(cwd, runtime) {
  const folder = join(cwd, "extended");
  copy(join(packageRoot(), "examples", EXTENSION), join(folder, "node_modules", EXTENSION));
  fs.writeFileSync(join(folder, "package.json"), JSON.stringify({ dependencies: { [EXTENSION]: "*" } }));
  const use = `new Trainer({ accelerator: "load_aware" });
    console.log(JSON.stringify({ ...engineInfo(), version: process.versions.bun ?? process.versions.deno ?? process.versions.node }));`;
  fs.writeFileSync(join(folder, "main.cjs"), `const { engineInfo, Trainer } = require("trencadis"); ${use}`);
  fs.writeFileSync(join(folder, "main.mjs"), `import { engineInfo, Trainer } from "trencadis"; ${use}`);
  const files = runtime.startsProcesses === false ? ["main.cjs"] : ["main.cjs", "main.mjs"];
  const { version, isa } = files.map((file) => JSON.parse(runIn(folder, runtime, file)))[0];
  return `${version}, ${isa}`;
}

function checkRuntime(name) {
  const [cwd, runtime] = [application(), RUNTIMES[name]()];
  const results = [requireWithExtension(cwd, runtime)];
  results.push(train(cwd, runtime, ...(isFull && name !== "arm64" ? [] : SHORT_JOB)));
  if (runtime.startsProcesses !== false)
    results.push(`on two ranks ${train(cwd, runtime, ...SHORT_JOB, "--trainer.devices=2")}`);
  return results.join(", ");
}

/** sharp is the one dependency with a binary, and it must come without an install script too. */
function checkInstaller(name) {
  const [cwd, runtime] = [application(name), RUNTIMES.node24()];
  const drawing = `require("node:module").createRequire(require.resolve("trencadis/package.json"))("sharp")
    ({ create: { width: 1, height: 1, channels: 3, background: "red" } }).png().toBuffer()`;
  runIn(cwd, runtime, "-e", drawing);
  return train(cwd, runtime, ...SHORT_JOB);
}

const CASES = {
  ...Object.fromEntries(Object.keys(INSTALLERS).map((name) => [name, () => checkInstaller(name)])),
  ...Object.fromEntries(Object.keys(RUNTIMES).map((name) => [name, () => checkRuntime(name)])),
  "windows-tests": () => runWindowsTests(join(application(), PACKAGE)),
};

const chosen = process.argv.slice(2).filter((word) => word !== "--full");
const unknown = chosen.find((name) => !Object.hasOwn(CASES, name));
assert(!unknown, `There is no case "${unknown}". Choose from: ${Object.keys(CASES).join(", ")}.`);
assert(fs.existsSync(TARBALL), `${TARBALL} is missing. Run "npm run release" first.`);

for (const name of chosen.length > 0 ? chosen : Object.keys(CASES)) {
  try {
    console.log(`ok      ${name.padEnd(14)}${CASES[name]()}`);
  } catch (error) {
    console.log(`FAILED  ${name.padEnd(14)}${error.message}`);
    process.exitCode = 1;
  }
}
