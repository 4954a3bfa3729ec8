import { cpSync } from "node:fs";

/** Copies a file or a folder. Any filter keeps Node 22 off its native copy, which crashes on accents on Windows. */
export function copy(from, to, options = {}) {
  cpSync(from, to, { recursive: true, filter: () => true, ...options });
}
