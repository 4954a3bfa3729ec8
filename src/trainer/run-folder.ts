import { existsSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";
import { messageOf, UsageError } from "../support/errors.js";

/** The numbers of the runs in a folder, newest first. */
function versionsIn(root: string): number[] {
  const isFolder = existsSync(root) && statSync(root).isDirectory();
  const matches = isFolder ? readdirSync(root).map((name) => /^version_(\d{1,9})$/.exec(name)) : [];
  return matches.flatMap((match) => (match ? [Number(match[1])] : [])).sort((a, b) => b - a);
}

/** Claims the next `version_N`. Making the folder is the claim, so runs that start together never share one. */
export function createRunFolder(root: string): string {
  try {
    mkdirSync(root, { recursive: true });
    for (let version = (versionsIn(root)[0] ?? -1) + 1; ; version++) {
      const folder = resolve(root, `version_${version}`);
      if (tryToCreate(folder)) return folder;
    }
  } catch (error) {
    throw new UsageError(
      `Cannot write runs to "${root}" (${messageOf(error)}). Set defaultRootDir to a writable folder.`,
    );
  }
}

function tryToCreate(folder: string): boolean {
  try {
    mkdirSync(folder);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EEXIST") return false;
    throw error;
  }
}

/** The last checkpoint of one run, if `folder` is a run's folder and has one. */
function lastCheckpointIn(folder: string): string | undefined {
  const path = join(folder, "checkpoints", "last.safetensors");
  return existsSync(path) ? path : undefined;
}

export function findLastCheckpoint(root: string): string | undefined {
  return versionsIn(root)
    .map((version) => lastCheckpointIn(resolve(root, `version_${version}`)))
    .find(Boolean);
}

/** The last checkpoint of a run's folder, or of the newest run in a folder of runs. */
export const checkpointOfFolder = (folder: string) => lastCheckpointIn(folder) ?? findLastCheckpoint(folder);
