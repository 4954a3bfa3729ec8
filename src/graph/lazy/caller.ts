import { fileURLToPath } from "node:url";

// A CommonJS bundle has no import.meta.
const OWN_FOLDERS = (import.meta.url ? ["../../", "../../../callbacks/"] : []).map(
  (path) => new URL(path, import.meta.url),
);
const OWN_PREFIXES = OWN_FOLDERS.flatMap((url) => [url.href, fileURLToPath(url)]);
const TFJS = /node_modules[\\/]@tensorflow[\\/]/;
const FRAMES = 24;

/** The file and line that called into tfjs, unless they are Trencadis's own, as when `log` reads a loss. */
export function userCaller(): string | undefined {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = FRAMES;
  const { stack = "" } = new Error();
  Error.stackTraceLimit = stackTraceLimit;
  const places = stack.split("\n").flatMap((line) => /at (?:[^(]*\()?(.+:\d+):\d+\)?$/.exec(line)?.[1] ?? []);
  const firstInTfjs = places.findIndex((place) => TFJS.test(place));
  const caller = places.slice(firstInTfjs + 1).find((place) => !TFJS.test(place)) ?? "an unknown place";
  if (OWN_PREFIXES.some((prefix) => caller.startsWith(prefix))) return undefined;
  return caller.startsWith("file:") ? fileURLToPath(caller) : caller;
}
