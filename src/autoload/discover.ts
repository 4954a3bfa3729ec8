import { existsSync, readFileSync, realpathSync } from "node:fs";
import { dirname, join, resolve, sep } from "node:path";
import { packageRoot } from "#native-build";
import { messageOf, UsageError } from "../support/errors.js";

export interface Extension {
  name: string;
  folder: string;
  entry: string;
}

const COMMAND = join(packageRoot() ?? "", "bin", "trencadis.js");
const DEPENDENCY_FIELDS = ["dependencies", "devDependencies", "optionalDependencies"];

/** The first `<folder>/<tail>` that exists, going up from `folder`. */
export function findUpwards(folder: string, tail: string): string | undefined {
  const candidate = join(folder, tail);
  if (existsSync(candidate)) return candidate;
  return dirname(folder) === folder ? undefined : findUpwards(dirname(folder), tail);
}

function readManifest(path: string): Record<string, unknown> {
  try {
    return Object(JSON.parse(readFileSync(path, "utf8").replace(/^\uFEFF/, "")));
  } catch (error) {
    throw new UsageError(
      `Cannot look for extensions in ${path}: ${messageOf(error)}. Mend it, or set TRENCADIS_AUTOLOAD=0.`,
    );
  }
}

/** The running script belongs to the application, unless it is a tool that was started in the application's folder. */
function findApplication(): string | undefined {
  const script = process.argv[1] && existsSync(process.argv[1]) ? realpathSync(process.argv[1]) : undefined;
  const isOwnScript = script !== undefined && script !== COMMAND && !script.split(sep).includes("node_modules");
  const ofScript = isOwnScript ? findUpwards(dirname(script), "package.json") : undefined;
  return ofScript ?? findUpwards(process.cwd(), "package.json");
}

function declaredExtension(name: string, manifest: string): Extension[] {
  const declared = readManifest(manifest).trencadis;
  if (declared === undefined) return [];
  const relative: unknown = typeof declared === "string" ? declared : Object(declared).entry;
  if (typeof relative !== "string") {
    throw brokenExtension(name, `"trencadis" in ${manifest} must look like { "entry": "./index.js" }`);
  }
  const entry = resolve(dirname(manifest), relative);
  if (!existsSync(entry)) throw brokenExtension(name, `its entry ${entry} does not exist`);
  return [{ name, folder: realpathSync(dirname(manifest)), entry: realpathSync(entry) }];
}

export function brokenExtension(name: string, reason: string, cause?: unknown): UsageError {
  return new UsageError(
    `The extension "${name}" failed to load: ${reason.replace(/\.$/, "")}. ` +
      `Update or uninstall it, or set TRENCADIS_AUTOLOAD=0 to load no extensions.`,
    { cause },
  );
}

export const isAutoloadEnabled = (): boolean => !/^\s*(0|false|off|no)\s*$/i.test(process.env.TRENCADIS_AUTOLOAD ?? "");

/** The application's installed direct dependencies that declare an entry, in order of name. */
export function discoverExtensions(): Extension[] {
  const application = isAutoloadEnabled() ? findApplication() : undefined;
  if (application === undefined) return [];
  const manifest = readManifest(application);
  const names = new Set(DEPENDENCY_FIELDS.flatMap((field) => Object.keys(manifest[field] ?? {})));
  return [...names].sort().flatMap((name) => {
    const installed = findUpwards(dirname(application), join("node_modules", name, "package.json"));
    return installed === undefined ? [] : declaredExtension(name, installed);
  });
}
