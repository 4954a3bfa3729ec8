import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { findUpwards } from "../../autoload/discover.js";
import { mistake, type Origin } from "./setting.js";

const OWN_FOLDER = dirname(fileURLToPath(import.meta.url));

/** "npm:package/file" lies wherever the package manager put the package. */
function inPackage(path: string, origin: Origin, key: string): string {
  const [, name, inside] = /^npm:((?:@[^/]+\/)?[^/]*)(.*)$/s.exec(path)!;
  for (const start of [origin.folder, process.cwd(), OWN_FOLDER]) {
    const manifest = findUpwards(start, join("node_modules", name, "package.json"));
    if (manifest) return join(dirname(manifest), inside);
  }
  throw mistake({ origin }, key, `the package "${name}" is not installed. Run: npm install ${name}`);
}

/** The absolute form of a path that was written at `origin`. */
export function resolvePath(path: string, origin: Origin, key: string): string {
  if (path.trim() === "") throw mistake({ origin }, key, "the path is empty.");
  if (path.startsWith("npm:")) return inPackage(path, origin, key);
  return /^~([/\\]|$)/.test(path) ? join(homedir(), path.slice(1)) : resolve(origin.folder, path);
}
