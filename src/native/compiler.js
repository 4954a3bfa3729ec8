// Finds and runs a C++ compiler: GCC, Clang or zig.
import { execFile } from "node:child_process";
import { statSync } from "node:fs";
import { basename, delimiter, join, resolve } from "node:path";
import { promisify } from "node:util";

// python-zig is what "pip install ziglang" puts on the path.
const CANDIDATES = ["c++", "g++", "clang++", "zig c++", "python-zig c++"];

/** Splits at spaces, except between double quotes. */
export const words = (text = "") => (text.match(/(?:"[^"]*"|\S)+/g) ?? []).map((word) => word.replaceAll('"', ""));

function isFile(path) {
  try {
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

function findProgram(name) {
  const folders = (process.env.PATH ?? "").split(delimiter).filter(Boolean);
  const places = basename(name) === name ? folders.map((folder) => join(folder, name)) : [name];
  const found = places
    .flatMap((place) => (process.platform === "win32" ? [`${place}.exe`, place] : place))
    .find(isFile);
  return found && resolve(found);
}

/** `command` is the program and its leading arguments. `identity` tells one compiler's cached objects from another's. */
export function compilerFor(command, target, identity) {
  if (command.some((word) => /^(python-)?zig(lang|\.exe)?$/.test(basename(word)))) {
    // Left alone, zig compiles for this very CPU, with debugging aids. Other link flags would rebuild its C++ runtime.
    const cpu = target.zig ? ["-target", target.zig] : ["-mcpu=baseline"];
    const lean = target.platform === "darwin" ? [] : ["-fomit-frame-pointer"];
    // Otherwise the host's operator new replaces ours, and throws a bad_alloc that our C++ runtime cannot catch.
    const sealed = target.platform === "linux" ? ["-Wl,-Bsymbolic"] : [];
    return { command, identity, flags: [...cpu, "-g0", ...lean], linkFlags: [...cpu, "-O2", "-s", ...sealed] };
  }
  if (target.platform !== "win32") return { command, identity, flags: [] };
  // GCC spills wide vectors to a stack that Windows aligns to only 16 bytes. The runtime's DLLs may not be on the path.
  const flags = /clang/.test(command.join(" ")) ? [] : ["-Wa,-muse-unaligned-vector-move"];
  return { command, identity, flags, linkFlags: ["-static"] };
}

/** The one that CXX names, or else the first on the path. */
export function findCompiler(target) {
  const named = process.env.CXX?.trim();
  const candidates = named ? [isFile(named) ? [named] : words(named)] : CANDIDATES.map(words);
  for (const [name, ...leading] of candidates) {
    const program = findProgram(name);
    if (program) return compilerFor([program, ...leading], target, named ?? (name === "c++" ? "" : name));
  }
  throw new Error(`no C++ compiler was found (tried ${candidates.map(([name]) => `"${name}"`).join(", ")})`);
}

export async function runCompiler({ command: [program, ...leading] }, args, cwd) {
  try {
    await promisify(execFile)(program, [...leading, ...args], { cwd, maxBuffer: 2 ** 26, windowsHide: true });
  } catch (error) {
    const lines = (error.stderr || error.message).trim().split(/\r?\n/);
    const cause = lines.find((line) => line.includes("error")) ?? lines[0];
    throw Object.assign(new Error(`the C++ compiler "${basename(program)}" failed: ${cause}`), { log: error.stderr });
  }
}
