import * as tf from "@tensorflow/tfjs";
import { existsSync, readFileSync, realpathSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, isAbsolute, resolve, sep } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { createJiti, type Jiti } from "jiti";
import * as zod from "zod";
import * as callbacks from "../../../callbacks/index.js";
import { discoverExtensions, findUpwards } from "../../autoload/discover.js";
import * as trencadis from "../../index.js";
import { UsageError } from "../../support/errors.js";

type Exports = Record<string, unknown>;

const loaded = new Map<string, Promise<Exports>>();

interface BabelPath {
  node: { loc?: object };
  traverse(visitor: Record<string, (path: BabelPath) => void>): void;
  remove(): void;
}

/**
 * jiti puts type-metadata decorators beside each one that the user wrote, and without `Reflect.metadata` they destroy
 * the method. This Babel plugin takes them out again: they are the ones with no place in the source.
 */
const dropMetadataDecorators = {
  visitor: {
    Program: (program: BabelPath) => program.traverse({ Decorator: (path) => void (path.node.loc || path.remove()) }),
  },
};

/** A user's file must see the very classes and tfjs engine that we run, wherever it lies. */
function loaderFor(file: string): Jiti {
  const hasZod = findUpwards(dirname(file), "node_modules/zod") !== undefined;
  const virtualModules = {
    trencadis,
    "trencadis/callbacks": callbacks,
    "@tensorflow/tfjs": tf,
    ...(hasZod ? {} : { zod }),
  };
  return createJiti(file, {
    virtualModules,
    fsCache: false,
    transformOptions: { babel: { plugins: [dropMetadataDecorators] } },
  });
}

/** The file behind "./model.ts", "model.ts" or a package's name. */
export function locateUserModule(specifier: string, folder: string): string {
  const file = resolve(folder, specifier);
  const isFile = specifier.startsWith(".") || isAbsolute(specifier) || /\.[cm]?[jt]s$/.test(specifier);
  if (isFile && existsSync(file)) return file;
  const url = createJiti(pathToFileURL(folder + sep).href).esmResolve(specifier, { try: true });
  if (url?.startsWith("file:")) return fileURLToPath(url);
  throw new UsageError(isFile ? `${file} does not exist.` : `the package "${specifier}" is not installed.`);
}

/** Node may have run such a file already, and a second copy would register everything again. */
function isInstalled(file: string): boolean {
  const isInExtension = discoverExtensions().some(({ folder }) => realpathSync(file).startsWith(folder + sep));
  return isInExtension || file.split(sep).includes("node_modules");
}

async function evaluate(file: string): Promise<Exports> {
  const isJavaScript = /\.m?js$/.test(file);
  if (isJavaScript && isInstalled(file)) return import(/* @vite-ignore */ pathToFileURL(file).href);
  const jiti = loaderFor(file);
  if (!isJavaScript || createRequire(file).cache[file]) return jiti.import<Exports>(file);
  // Left to itself, jiti hands plain JavaScript to Node, which would look "trencadis" up on disk.
  return jiti.evalModule(readFileSync(file, "utf8"), { filename: file, async: true, forceTranspile: true }) as Exports;
}

/** Runs a user's TypeScript or JavaScript file, once. */
export function importUserModule(file: string): Promise<Exports> {
  if (!loaded.has(file)) loaded.set(file, evaluate(file));
  return loaded.get(file)!;
}
