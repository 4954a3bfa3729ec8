/**
 * Loads extensions where Node's module hooks cannot: under require(), which cannot wait for them, and in Bun and Deno.
 * jiti turns the entry into CommonJS, and hands it the modules that are already running.
 */
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { packageRoot } from "#native-build";
import * as tf from "@tensorflow/tfjs";
import type * as jitiModule from "jiti";
import * as callbacks from "../../callbacks/index.js";
import * as trencadis from "../api.js";
import { messageOf } from "../support/errors.js";
import { brokenExtension, type Extension } from "./discover.js";

const virtualModules = { trencadis, "trencadis/callbacks": callbacks, "@tensorflow/tfjs": tf };

/** Returns a promise only if the entry has a top-level await. */
export function loadTranspiled({ name, folder, entry }: Extension): Promise<unknown> | undefined {
  const fail = (error: unknown): never => {
    throw brokenExtension(name, messageOf(error), error);
  };
  let jiti: jitiModule.Jiti | undefined;
  try {
    const { createJiti } = createRequire(join(packageRoot() ?? folder, "package.json"))("jiti") as typeof jitiModule;
    jiti = createJiti(entry, { virtualModules, fsCache: false, tryNative: false });
    jiti(entry);
    return undefined;
  } catch (error) {
    const source = readFileSync(entry, "utf8");
    // An await outside a function is a syntax error, in each runtime's own words.
    if (!jiti || !/\bawait\b/.test(source) || !/Syntax/.test(String(Object(error).name))) return fail(error);
    const options = { filename: entry, async: true, forceTranspile: true };
    return (async () => jiti.evalModule(source, options))().catch(fail);
  }
}
