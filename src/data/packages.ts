import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { runningFile } from "#native-build";
import { errorCode } from "../io/files.js";

/** The `data` folder of an installed package, looked for among our dependencies and then the application's. */
export function packageDataFolder(name: string): string | undefined {
  for (const from of [runningFile(), resolve("package.json")]) {
    try {
      return join(dirname(createRequire(from).resolve(`${name}/package.json`)), "data");
    } catch (error) {
      if (errorCode(error) !== "MODULE_NOT_FOUND") throw error;
    }
  }
  return undefined;
}
