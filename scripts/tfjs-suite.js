// Runs the tests that ship in @tensorflow/tfjs-core on the native engine. They all pass on the tfjs CPU backend, so a
// failure is a difference, and the only ones allowed are those that docs/engines.md lists.
//
//   node scripts/tfjs-suite.js [--grep REGEX] [--mode test|user]
//
// In "test" mode tfjs's IS_TEST flag is on, so it checks each kernel for leaks. In "user" mode it is off, so kernels
// take the dispatch that users get. Without --mode, both run side by side.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { build } from "esbuild";

const MAX_DIFFERENCES = 5;
/** tfjs-core 4.22 runs 4,225 tests here. Far fewer would mean that some were lost on the way. */
const MIN_TESTS = 4200;

const root = fileURLToPath(new URL("..", import.meta.url));
const dist = join(root, "dist");
const { values: options } = parseArgs({ options: { grep: { type: "string" }, mode: { type: "string" } } });
const modes = options.mode ? [options.mode] : ["test", "user"];
if (!modes.every((mode) => ["test", "user"].includes(mode))) throw new Error('--mode must be "test" or "user".');

const RUNNER = `
  import { getBackend } from "@tensorflow/tfjs";
  import ${JSON.stringify(join(dist, "src/backend/index.js"))};
  import { setTestEnvs } from "@tensorflow/tfjs-core/dist/jasmine_util.js";

  if (getBackend() !== "trencadis") throw new Error("The native engine is not active.");
  const core = require("jasmine-core/lib/jasmine-core/jasmine.js");
  const jasmine = core.core(core);
  const env = jasmine.getEnv();
  Object.assign(globalThis, core.interface(jasmine, env));
  jasmine.DEFAULT_TIMEOUT_INTERVAL = 60000;
  setTestEnvs([{ name: "<env>", backendName: "trencadis", flags: {}, isDataSync: true }]);
  const nameOf = (fullName) => fullName.replaceAll(" <env> {}", "");
  const wanted = new RegExp(process.argv[2]);
  env.configure({ random: false, specFilter: (spec) => wanted.test(nameOf(spec.getFullName())) });
  require("@tensorflow/tfjs-core/dist/tests.js");
  const results = [];
  env.addReporter({
    specDone: ({ fullName, status, failedExpectations }) =>
      results.push({ name: nameOf(fullName), status, message: failedExpectations[0]?.message }),
    jasmineDone: () => process.send(results, () => process.exit()),
  });
  env.execute();`;

const { resolve } = createRequire(import.meta.url);

/** The tests import private modules of tfjs, so they and Trencadis must share its one unbundled copy. */
const oneCopyOfTfjs = {
  name: "one-copy-of-tfjs",
  setup(bundler) {
    bundler.onResolve({ filter: /^@tensorflow\/tfjs[^/]*$/ }, ({ path }) => ({
      path: join(dirname(resolve(`${path}/package.json`)), "dist/index.js"),
    }));
    bundler.onLoad({ filter: /\.js$/ }, ({ path }) => {
      const source = readFileSync(path, "utf8").replace(/^\/\/# sourceMappingURL=.*$/m, "");
      if (path.endsWith("jasmine_util.js"))
        return { contents: source.replaceAll("'IS_TEST', true", "'IS_TEST', process.argv[3] === 'test'") };
      // Trencadis finds its addon relative to its own files.
      return { contents: source.replaceAll("import.meta.url", JSON.stringify(pathToFileURL(path))) };
    });
  },
};

async function runTests(bundle, mode) {
  const child = spawn(process.execPath, [bundle, options.grep ?? "", mode], {
    stdio: ["ignore", "ignore", "pipe", "ipc"],
    env: { TRENCADIS_NUM_THREADS: "1", ...process.env, TRENCADIS_ENGINE: "native" },
  });
  let [results, errors] = [undefined, ""];
  child.on("message", (sent) => (results = sent));
  child.stderr.on("data", (text) => (errors = (errors + text).slice(-2000)));
  const [code, signal] = await once(child, "close");
  if (!results) throw new Error(`The tests ended early in ${mode} mode, with ${signal ?? code}:\n${errors}`);
  return results.filter(({ status }) => status === "passed" || status === "failed");
}

/** The first column of the table under the docs' heading. */
function documentedDifferences() {
  const section = readFileSync(join(root, "docs/engines.md"), "utf8").split("### Tests of tfjs that differ")[1] ?? "";
  return [...section.split("\n#")[0].matchAll(/^\| `([^`]+)`/gm)].map(([, name]) => name);
}

function problemsIn(results, allowed) {
  const problems = results
    .filter(({ name, status }) => status === "failed" && !allowed.includes(name))
    .map(({ name, message }) => `${name}: ${message?.slice(0, 300)}`);
  if (results.length < (options.grep ? 1 : MIN_TESTS)) problems.push(`only ${results.length} tests ran`);
  if (allowed.length > MAX_DIFFERENCES) problems.push(`at most ${MAX_DIFFERENCES} tests may differ`);
  return problems;
}

// Inside the package, so that the bundle finds the packages that it leaves out.
const folder = mkdtempSync(join(dist, "tfjs-suite-"));
try {
  const bundle = join(folder, "tests.mjs");
  await build({
    stdin: { contents: RUNNER, resolveDir: root },
    outfile: bundle,
    plugins: [oneCopyOfTfjs],
    banner: { js: 'const require = (await import("node:module")).createRequire(import.meta.url);' },
    external: ["encoding"],
    tsconfigRaw: {},
    bundle: true,
    format: "esm",
    platform: "node",
    ignoreAnnotations: true,
    keepNames: true,
    logLevel: "error",
  });
  const allowed = documentedDifferences();
  for (const [index, results] of (await Promise.all(modes.map((mode) => runTests(bundle, mode)))).entries()) {
    const problems = problemsIn(results, allowed);
    const differing = results.filter(({ status }) => status === "failed").length;
    console.log(`${modes[index]} mode: ${results.length - differing} tests pass, and ${differing} differ.`);
    for (const problem of problems) console.log(`  ${problem}`);
    if (problems.length > 0) process.exitCode = 1;
  }
} finally {
  rmSync(folder, { recursive: true });
}
