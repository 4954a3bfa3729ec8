// Runs tests of this checkout under Wine, on the release's addon, in a folder whose name has a space and an accent.
import * as fs from "node:fs";
import { join } from "node:path";
import { packageRoot } from "../../src/native/targets.js";
import { targetNamed, zigFor } from "../toolchain.js";
import { run, RUNTIMES } from "./runtimes.js";
import { copy } from "../copy.js";

const TESTS = process.env.TRENCADIS_WINDOWS_TESTS?.split(" ") ?? [
  "test/backend/casts",
  "test/backend/fused",
  "test/backend/gemm",
  "test/trainer/checkpoints",
  "test/distributed/launch",
  "test/distributed/strategies",
  "test/hub",
];
const PARTS = "bin callbacks dist examples recipes scripts src test package.json tsconfig.json vitest.config.js";

/** Windows's own builds of the test tools. They are installed again only when the lock file changes. */
function installDependencies(folder) {
  const [lock, kept] = [packageRoot(), folder].map((root) => join(root, "package-lock.json"));
  const isCurrent = fs.existsSync(kept) && fs.readFileSync(kept).equals(fs.readFileSync(lock));
  if (isCurrent && fs.existsSync(join(folder, "node_modules", ".package-lock.json"))) return;
  fs.copyFileSync(lock, kept);
  const flags = ["--ignore-scripts", "--include=dev", "--no-audit", "--no-bin-links", "--prefer-offline"];
  run(["npm", "ci", "--os=win32", "--cpu=x64", ...flags], { cwd: folder });
}

/** Vitest's bundlers import a function of Windows 10 that Wine 8 lacks. Our addon does not. */
function addRandomNumberLibrary(prefix) {
  const library = join(prefix, "drive_c", "windows", "system32", "bcryptprimitives.dll");
  if (fs.existsSync(library)) return;
  const source = join(prefix, "random.cc");
  fs.writeFileSync(
    source,
    `extern "C" unsigned char SystemFunction036(void*, unsigned long);
    extern "C" __declspec(dllexport) int ProcessPrng(void* to, unsigned long long n) { return SystemFunction036(to, n); }`,
  );
  const { command, linkFlags } = zigFor(targetNamed("win32-x64"));
  run([...command, ...linkFlags, "-shared", source, "-ladvapi32", "-o", library], {});
}

export function runWindowsTests(installedRelease) {
  const { command, env } = RUNTIMES.windows();
  const folder = join(env.WINEPREFIX, "drive_c", "trencadis café");
  for (const part of [...PARTS.split(" "), "prebuilds"]) {
    fs.rmSync(join(folder, part), { recursive: true, force: true });
    const source = join(part === "prebuilds" ? installedRelease : packageRoot(), part);
    copy(source, join(folder, part));
  }
  fs.copyFileSync(new URL("no-keep-alive.cjs", import.meta.url), join(folder, "..", "no-keep-alive.cjs"));
  installDependencies(folder);
  addRandomNumberLibrary(env.WINEPREFIX);
  const output = run([...command, "node_modules/vitest/vitest.mjs", "run", "--maxWorkers=1", ...TESTS], {
    cwd: folder,
    env: { ...env, NODE_OPTIONS: "--require C:/no-keep-alive.cjs", NO_COLOR: "1", TRENCADIS_ENGINE: "native" },
  });
  return /^\s*Tests\s+(.*)/m.exec(output)[1];
}
