/** The environment variables of Python's huggingface_hub, with the same meanings and defaults. */
import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { join, resolve } from "node:path";
import { readTextFile } from "../../io/text.js";
import { UsageError } from "../../support/errors.js";

/** The longest delay that a timer takes. Beyond it, Node fires at once. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1;
const DEFAULT_TIMEOUT_SECONDS = 10;

const read = (name: string) => process.env[name]?.trim() || undefined;

export const isSwitchedOn = (name: string): boolean => /^(1|on|yes|true)$/i.test(read(name) ?? "");

function readPath(name: string): string | undefined {
  const path = read(name);
  return path && resolve(/^~([/\\]|$)/.test(path) ? join(homedir(), path.slice(1)) : path);
}

const hubHome = () =>
  readPath("HF_HOME") ?? join(readPath("XDG_CACHE_HOME") ?? join(homedir(), ".cache"), "huggingface");

export const cacheFolder = (): string =>
  readPath("HF_HUB_CACHE") ?? readPath("HUGGINGFACE_HUB_CACHE") ?? join(hubHome(), "hub");

/** The variable that forbids downloads, if one does. */
export const offlineSwitch = (): string | undefined => ["HF_HUB_OFFLINE", "TRANSFORMERS_OFFLINE"].find(isSwitchedOn);

export function endpoint(): string {
  const address = read("HF_ENDPOINT") ?? "https://huggingface.co";
  const url = URL.canParse(address) ? new URL(address) : undefined;
  if (url?.username || url?.password) throw new UsageError("HF_ENDPOINT holds a login. Put the token in HF_TOKEN.");
  if (url && /^https?:$/.test(url.protocol)) return url.origin + url.pathname.replace(/\/+$/, "");
  throw new UsageError(`HF_ENDPOINT is "${address}". Give an address that starts with https://, or unset it.`);
}

/** HF_TOKEN, or else what `hf auth login` saved. */
export function accessToken(): string | undefined {
  const file = readPath("HF_TOKEN_PATH") ?? join(hubHome(), "token");
  const token = read("HF_TOKEN") ?? (existsSync(file) ? readTextFile(file).trim() : "");
  // fetch would refuse it with a message that quotes it.
  if (/^[!-~]*$/.test(token)) return token || undefined;
  const source = read("HF_TOKEN") ? "HF_TOKEN" : file;
  throw new UsageError(`${source} holds a space or another character that no token has. Copy the token again.`);
}

export function timeoutMs(name: "HF_HUB_ETAG_TIMEOUT" | "HF_HUB_DOWNLOAD_TIMEOUT"): number {
  const seconds = Number(read(name) ?? DEFAULT_TIMEOUT_SECONDS);
  if (seconds > 0) return Math.min(Math.ceil(seconds * 1000), MAX_TIMEOUT_MS);
  throw new UsageError(`${name} is "${read(name)}". Give a number of seconds, or unset it.`);
}
