import { EventEmitter, once } from "node:events";
import Module from "node:module";
import { setImmediate as nextTurn } from "node:timers/promises";
import { pathToFileURL } from "node:url";
import { MessageChannel, type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { messageOf, UsageError, warnOnce } from "../support/errors.js";
import { brokenExtension, discoverExtensions, type Extension } from "./discover.js";
import * as hooks from "./hooks.js";
import { loadTranspiled } from "./transpiled.js";

let importCount = 0;

/** Installs the module hooks and returns the port on which they report. */
function installHooks(): MessagePort {
  const { port1, port2 } = new MessageChannel();
  const { registerHooks } = Module as { registerHooks?: (hooks: object) => unknown };
  if (registerHooks) {
    hooks.initialize(port2);
    registerHooks({ resolve: hooks.resolve, load: hooks.load });
  } else if (Module.register) {
    Module.register("./hooks.js", import.meta.url, { data: port2, transferList: [port2] });
  } else {
    throw new UsageError("Extensions need Node 20.6 or later. Upgrade Node, or set TRENCADIS_AUTOLOAD=0.");
  }
  return port1;
}

/** Of the modules resolved since the last call, those that Node already had. */
function takeSharedModules(reports: MessagePort): string[] {
  const urls = { resolved: new Set<string>(), loaded: new Set<string>() };
  for (let next = receiveMessageOnPort(reports); next; next = receiveMessageOnPort(reports)) {
    const { kind, url } = next.message as hooks.ModuleEvent;
    urls[kind].add(url);
  }
  return [...urls.resolved].filter((url) => !urls.loaded.has(url));
}

/** Imports modules, and returns once they have run as far as they can without waiting for anything. */
async function startImport(urls: string[]): Promise<{ finished: Promise<unknown>; isWaiting: boolean }> {
  // No module runs before all are read and linked, so an extra one in front tells us when that is.
  const signal = `trencadis:linked:${importCount++}`;
  const herald = `data:text/javascript,process.emit("${signal}")`;
  const source = [herald, ...urls].map((url) => `import ${JSON.stringify(url)};`).join("");
  const linked = once(process as EventEmitter, signal);
  const finished = import(/* @vite-ignore */ hooks.IMPORTER + encodeURIComponent(source));
  const isWaiting = await Promise.race([finished.then(() => false), linked.then(() => nextTurn(true))]);
  return { finished, isWaiting };
}

async function loadExtension({ name, entry }: Extension, reports: MessagePort): Promise<void> {
  const fail = (error: unknown): never => {
    throw brokenExtension(name, messageOf(error), error);
  };
  const url = pathToFileURL(entry).href;
  takeSharedModules(reports);
  const { finished, isWaiting } = await startImport([url]).catch(fail);
  if (!isWaiting) return;

  // A module that the application imports too may be waiting for "trencadis", and so for us. Then we must not wait.
  const shared = takeSharedModules(reports);
  if (!(await startImport(shared).catch(fail)).isWaiting) return void (await finished.catch(fail));
  finished.catch(fail);
  if (shared.includes(url)) return;
  warnOnce(
    `the extension "${name}" registers only after the application's top-level code has started, because its entry ` +
      `needs a module that the application imports too. Import ${entry} as well, or make it the package's main module.`,
  );
}

let hasStarted = false;

/** A program may both import and require the package. */
function takeExtensions(): Extension[] {
  const extensions = hasStarted ? [] : discoverExtensions();
  hasStarted = true;
  return extensions;
}

/** Runs the entry of each extension among the application's direct dependencies. */
export async function loadExtensions(): Promise<void> {
  const extensions = takeExtensions();
  if (extensions.length === 0) return;
  if (process.versions.bun || process.versions.deno) {
    for (const extension of extensions) await loadTranspiled(extension);
    return;
  }
  const reports = installHooks();
  for (const extension of extensions) await loadExtension(extension, reports);
  reports.close();
}

export function loadExtensionsSync(): void {
  for (const extension of takeExtensions()) {
    if (!loadTranspiled(extension)) continue;
    warnOnce(
      `the extension "${extension.name}" has a top-level await, so it registers only after require("trencadis") ` +
        'has returned. To wait for it, use await import("trencadis").',
    );
  }
}
