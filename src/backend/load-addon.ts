/** Finds the addon: the one that a release brought, or else one that is built from source. */
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { addonPaths, findCompiler, hostTarget, packageRoot, prebuiltName, runningFile } from "#native-build";
import { messageOf, UsageError } from "../support/errors.js";
import type { Addon } from "./addon.js";

const COMPILER_HINTS: Partial<Record<NodeJS.Platform, string>> = {
  darwin: "Install GCC or Clang (xcode-select --install)",
  win32: "Install zig (winget install zig.zig, or pip install ziglang)",
};

const load = (path: string) => createRequire(runningFile())(path) as Addon;
const firstLine = (error: unknown) => messageOf(error).split(/\r?\n/)[0].replace(/\.$/, "");

function findOrBuild(root: string): string {
  const paths = addonPaths();
  const existing = paths.find(existsSync);
  if (existing) return existing;
  try {
    findCompiler(hostTarget());
    console.error("Trencadis is building its native engine. This happens once and takes a minute or two.");
    const { stderr, error } = spawnSync(process.execPath, [join(root, "scripts", "install.js"), "--strict"], {
      encoding: "utf8",
      env: { ...process.env, ELECTRON_RUN_AS_NODE: "1" },
    });
    const built = paths.find(existsSync);
    if (built) return built;
    throw error ?? new Error(stderr?.trim() || "the build was interrupted");
  } catch (error) {
    const install = COMPILER_HINTS[process.platform] ?? "Install GCC or Clang (apt install g++)";
    throw new Error(`${messageOf(error)}. ${install}, or name a compiler in CXX, and run again`);
  }
}

function loadNamed(path: string): Addon {
  try {
    return load(resolve(path));
  } catch (error) {
    throw new UsageError(`TRENCADIS_ADDON is ${path}, which cannot be loaded: ${firstLine(error)}. Unset it.`);
  }
}

export function loadAddon(): Addon {
  if (process.env.TRENCADIS_ADDON) return loadNamed(process.env.TRENCADIS_ADDON);
  const root = packageRoot();
  const name = prebuiltName(hostTarget());
  const prebuilt = root ? join(root, "prebuilds", name) : join(dirname(runningFile()), name);
  let failure = "";
  // Whoever sets compiler flags wants them used.
  if (existsSync(prebuilt) && !(root && process.env.TRENCADIS_CXXFLAGS)) {
    try {
      return load(prebuilt);
    } catch (error) {
      failure = `${name} does not load here (${firstLine(error)}), and `;
    }
  }
  if (!root) {
    throw new Error(
      `${failure}this bundle cannot find the trencadis package. Leave trencadis out of the bundle ` +
        `(--external:trencadis), or copy prebuilds/${name} from the release to ${dirname(runningFile())}`,
    );
  }
  try {
    return load(findOrBuild(root));
  } catch (error) {
    throw new Error(failure + messageOf(error), { cause: error });
  }
}
