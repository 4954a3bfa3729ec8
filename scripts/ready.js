// Brings a checkout to where it can run: dependencies, the addon and dist/. Each step is skipped if it is current.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { addonPaths, buildAddon } from "../src/native/build.js";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));

function run(command, args) {
  // Standard output stays free for whatever runs next, such as a tarball's name or a command's JSON.
  const { status } = spawnSync(command, args, {
    stdio: ["ignore", 2, 2],
    shell: command === "npm" && process.platform === "win32",
  });
  if (status !== 0) process.exit(status ?? 1);
}

const COMPILER = "node_modules/typescript/bin/tsc";

// No dependency needs its install script, except tfjs-node, whose script downloads a large library.
if (!existsSync(COMPILER)) run("npm", ["ci", "--ignore-scripts", "--include=dev", "--no-audit", "--no-fund"]);

run(process.execPath, [COMPILER]);

// When packing, the addon is left to the machine that installs the package.
if (!process.argv.includes("--no-addon") && !addonPaths().some(existsSync)) {
  console.error("Building the native engine...");
  await buildAddon().catch((error) => console.error(error.log || error.message));
}
