/** The file in an exported folder that holds what config.json has no place for: columns, statistics and settings. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import type { State } from "../../support/state.js";

export const TASK_FILE = "trencadis.json";
export const TASK_VERSION = 1;
const MAX_BYTES = 256 * 2 ** 20;

export function checkTaskVersion({ version }: State, owner: string): void {
  if (version === TASK_VERSION) return;
  throw new UsageError(
    `${owner} has format ${version}, and this Trencadis reads format ${TASK_VERSION}. Upgrade Trencadis.`,
  );
}

/** Undefined for a folder that Trencadis did not write. */
export function readTaskFile(folder: string): State | undefined {
  const path = join(folder, TASK_FILE);
  if (!existsSync(path)) return undefined;
  const state = readJsonObject(path, MAX_BYTES) as State;
  checkTaskVersion(state, path);
  return state;
}
