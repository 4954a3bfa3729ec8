/**
 * Module hooks for the imports of extensions. "trencadis" is still waiting for the extension that imports it, so the
 * extension gets the same names from api.js, which has finished. The hooks also report each module that they resolve
 * and load: one that is resolved but never loaded was already among the application's imports.
 */
import type { LoadHook, ResolveFnOutput, ResolveHook } from "node:module";
import type { MessagePort } from "node:worker_threads";

export interface ModuleEvent {
  kind: "resolved" | "loaded";
  url: string;
}

/** Starts the address of each module through which an extension is imported. */
export const IMPORTER = "data:text/javascript;trencadis=autoload,";

const SHARED_PACKAGES = ["trencadis/callbacks", "@tensorflow/tfjs"];
const extensionModules = new Set<string>();
let reports: MessagePort;

export function initialize(port: MessagePort): void {
  reports = port;
}

function track(resolved: ResolveFnOutput): ResolveFnOutput {
  extensionModules.add(resolved.url);
  reports.postMessage({ kind: "resolved", url: resolved.url } satisfies ModuleEvent);
  return resolved;
}

export const resolve: ResolveHook = (specifier, context, next) => {
  const { parentURL = "", conditions } = context;
  const isOurs = parentURL.startsWith(IMPORTER) || extensionModules.has(parentURL);
  if (!isOurs || ![...conditions].includes("import")) return next(specifier, context);
  const api = new URL("../api.js", import.meta.url).href;
  const resolved = next(
    specifier === "trencadis" ? api : specifier,
    SHARED_PACKAGES.includes(specifier) ? { ...context, parentURL: api } : context,
  );
  // The same hooks serve `register`, which is asynchronous, and `registerHooks`, which is not.
  return "then" in resolved ? resolved.then(track) : track(resolved);
};

export const load: LoadHook = (url, context, next) => {
  if (extensionModules.has(url)) reports.postMessage({ kind: "loaded", url } satisfies ModuleEvent);
  return next(url, context);
};
