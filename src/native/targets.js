// The platforms that a release has an addon for, and where this package is.
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";

// A bundle has no package.json to read this from. A test keeps the two equal.
export const VERSION = "0.1.0";

const target = (platform, arch, zig, libc) => ({
  name: [platform, arch, libc].filter(Boolean).join("-"),
  platform,
  arch,
  zig,
});

export const TARGETS = [
  target("linux", "x64", "x86_64-linux-gnu.2.28"),
  target("linux", "arm64", "aarch64-linux-gnu.2.28"),
  target("linux", "x64", "x86_64-linux-musl", "musl"),
  target("darwin", "arm64", "aarch64-macos.11.0"),
  target("darwin", "x64", "x86_64-macos.11.0"),
  target("win32", "x64", "x86_64-windows-gnu"),
];

/** Judged by what this process has loaded, since a machine may have both C libraries. */
function runsOnMusl() {
  try {
    const maps = readFileSync("/proc/self/maps", "utf8");
    return maps.includes("musl") && !/\/libc(\.so\.6|-2\.\d+\.so)/.test(maps);
  } catch {
    return process.platform === "linux" && existsSync("/etc/alpine-release");
  }
}

export function hostTarget() {
  const host = target(process.platform, process.arch, undefined, runsOnMusl() ? "musl" : undefined);
  return TARGETS.find(({ name }) => name === host.name) ?? host;
}

export const prebuiltName = ({ name }) => `trencadis-${VERSION}-${name}.node`;

/** The file that this code runs from. In a bundle it is the bundle, and a CommonJS bundle has no import.meta. */
export function runningFile() {
  if (import.meta.url?.startsWith("file:")) return fileURLToPath(import.meta.url);
  return typeof __filename === "string" ? __filename : resolve(process.argv[1] ?? "index.js");
}

function isThisPackage(folder) {
  const { name, version } = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
  return name === "trencadis" && version === VERSION && existsSync(join(folder, "src", "native", "targets.js"));
}

let root;

/** This package's folder. A bundle has one only where the same version is installed within its reach. */
export function packageRoot() {
  const guesses = [
    () => resolve(dirname(runningFile()), "../.."),
    () => dirname(createRequire(runningFile()).resolve("trencadis/package.json")),
  ];
  for (const guess of guesses) {
    try {
      if (!root && isThisPackage(guess())) root = guess();
    } catch {
      // It is not there.
    }
  }
  return root;
}
