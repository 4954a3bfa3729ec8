/** Deleting, without `fs.rmSync`: in some releases of Node 24 on Windows, it does nothing if the path has an accent. */
import { readdirSync, rmdirSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { errorCode } from "./files.js";

function unlessMissing(action: () => void): void {
  try {
    action();
  } catch (error) {
    if (errorCode(error) !== "ENOENT") throw error;
  }
}

/** Removes a file or a link, if there is one. */
export function removeFile(path: string): void {
  unlessMissing(() => unlinkSync(path));
}

/** Removes a folder and all that is in it, if there is one. Links in it are removed, not followed. */
export function removeFolder(folder: string): void {
  unlessMissing(() => {
    for (const entry of readdirSync(folder, { withFileTypes: true })) {
      (entry.isDirectory() ? removeFolder : removeFile)(join(folder, entry.name));
    }
    rmdirSync(folder);
  });
}
