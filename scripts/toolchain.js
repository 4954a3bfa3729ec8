// zig, which cross-compiles the addon, and the folder in which such tools are kept between runs.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { compilerFor } from "../src/native/compiler.js";
import { TARGETS } from "../src/native/targets.js";

const ZIG_VERSION = "0.17.1";
const isWindows = process.platform === "win32";

export const TOOLS = process.env.TRENCADIS_TOOLS || join(homedir(), ".cache", "trencadis-platforms");

export function pipInstall(folder, ...args) {
  const flags = ["--quiet", "--no-compile", "--no-deps", "--upgrade", "--only-binary", ":all:", "--target", folder];
  execFileSync(isWindows ? "python" : "python3", ["-m", "pip", "install", ...flags, ...args], { stdio: [0, 2, 2] });
}

/** The zig that ZIG names, or else a pinned one from PyPI. */
export function zigFor(target) {
  const zig = process.env.ZIG || join(TOOLS, "zig", "ziglang", isWindows ? "zig.exe" : "zig");
  if (!process.env.ZIG && !existsSync(join(TOOLS, "zig", `ziglang-${ZIG_VERSION}.dist-info`)))
    pipInstall(join(TOOLS, "zig"), `ziglang==${ZIG_VERSION}`);
  return compilerFor([zig, "c++"], target, `zig ${execFileSync(zig, ["version"], { encoding: "utf8" }).trim()}`);
}

export function targetNamed(name) {
  const target = TARGETS.find((one) => one.name === name);
  if (target) return target;
  throw new Error(`There is no target "${name}". Choose from: ${TARGETS.map((one) => one.name).join(", ")}.`);
}
