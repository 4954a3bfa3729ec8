// Makes release/trencadis-VERSION.tgz: the package with an addon for each platform, and no install script.
// Arguments limit it to those targets, as in "npm run release -- linux-x64", for a trial.
import { execSync } from "node:child_process";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, join } from "node:path";
import { buildAddon } from "../src/native/build.js";
import { packageRoot, prebuiltName, TARGETS } from "../src/native/targets.js";
import { targetNamed, zigFor } from "./toolchain.js";
import { copy } from "./copy.js";

const ROOT = packageRoot();
const RELEASE = join(ROOT, "release");

/** Objects are kept under a hash of their sources, so a second run compiles only what has changed. */
function crossCompile(target) {
  const compiler = zigFor(target);
  // With warnings as errors, no CPU path can be left out in silence.
  const options = { target, compiler, hasModels: false, flags: ["-Werror"] };
  const addon = join(ROOT, "build", "release", prebuiltName(target));
  fs.rmSync(addon, { force: true });
  return buildAddon(options, [addon]);
}

/** tsc never deletes the output of a source that is gone. */
function isCurrent(path) {
  const [, source] = /^dist[\\/](.*?)\.(d\.ts|js)$/.exec(path.slice(ROOT.length + 1)) ?? [];
  return source ? fs.existsSync(join(ROOT, `${source}.ts`)) : !["node_modules", "runs"].includes(basename(path));
}

function stagePackage(folder, addons) {
  const manifest = JSON.parse(fs.readFileSync(join(ROOT, "package.json"), "utf8"));
  for (const part of [...manifest.files, "README.md", "LICENSE"])
    copy(join(ROOT, part), join(folder, part), { filter: isCurrent });
  fs.mkdirSync(join(folder, "prebuilds"));
  for (const [target, addon] of addons) fs.copyFileSync(addon, join(folder, "prebuilds", prebuiltName(target)));
  const released = {
    ...manifest,
    files: [...manifest.files, "prebuilds"],
    scripts: undefined,
    devDependencies: undefined,
  };
  fs.writeFileSync(join(folder, "package.json"), `${JSON.stringify(released, null, 2)}\n`);
}

const stage = fs.mkdtempSync(join(tmpdir(), "trencadis-release-"));
try {
  const names = process.argv.slice(2);
  const addons = [];
  for (const target of names.length > 0 ? names.map(targetNamed) : TARGETS) {
    console.error(`Building the addon for ${target.name}...`);
    addons.push([target, await crossCompile(target)]);
  }
  stagePackage(stage, addons);
  const tarball = execSync("npm pack --silent", { cwd: stage, encoding: "utf8" }).trim();
  fs.rmSync(RELEASE, { recursive: true, force: true });
  // The addons also lie beside the tarball, for bundles and for TRENCADIS_ADDON.
  for (const part of [tarball, "prebuilds"]) copy(join(stage, part), join(RELEASE, part));
  console.log(join(RELEASE, tarball));
} catch (error) {
  console.error(error.log || error.message);
  process.exitCode = 1;
} finally {
  fs.rmSync(stage, { recursive: true, force: true });
}
