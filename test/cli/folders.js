import { spawnSync } from "node:child_process";
import { mkdirSync, mkdtempSync, realpathSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import { onTestFinished } from "vitest";

export const ROOT = fileURLToPath(new URL("../..", import.meta.url));
export const BIN = join(ROOT, "bin/trencadis.js");

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    const isRaw = typeof content === "string" || Buffer.isBuffer(content);
    writeFileSync(join(folder, name), isRaw ? content : JSON.stringify(content));
  }
}

/** A folder with these files and no node_modules above it, removed when the test ends. */
export function scratch(files = {}) {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), "trencadis-")));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  writeFiles(folder, files);
  return folder;
}

export function link(target, path) {
  mkdirSync(dirname(path), { recursive: true });
  // Any user of Windows may make a junction, which is a link to a folder.
  symlinkSync(target, path, "junction");
}

/** A scratch folder in which the built package is installed. */
export function application(files = {}) {
  const folder = scratch({ "package.json": { type: "module" }, ...files });
  link(ROOT, join(folder, "node_modules/trencadis"));
  if (process.platform !== "win32") link(BIN, join(folder, "node_modules/.bin/trencadis"));
  for (const name of ["@tensorflow/tfjs", "zod"])
    link(join(ROOT, "node_modules", name), join(folder, "node_modules", name));
  return folder;
}

export function spawn(command, args, cwd, env = {}) {
  const options = { cwd, env: { ...process.env, ...env }, encoding: "utf8", timeout: 600_000, maxBuffer: 2 ** 26 };
  const { status, stdout, stderr } = spawnSync(command, args, options);
  return { code: status, stdout, stderr };
}

export const node = (args, cwd, env) => spawn(process.execPath, args, cwd, env);
