import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { hostname } from "node:os";
import { basename, dirname, join } from "node:path";
import { threadId } from "node:worker_threads";
import { errorCode, fileError, writeAll } from "./files.js";
import { removeFile } from "./remove.js";

const HOST = createHash("sha256").update(hostname()).digest("hex").slice(0, 8);
const TEMPORARY_NAME = /^\..*\.([0-9a-f]{8})-(\d+)-\d+\.partial$/;
/** A process on another machine cannot be asked whether it lives, so its file must be this old before it goes. */
const ABANDONED_AFTER_MS = 24 * 60 * 60 * 1000;
const LONGEST_PAUSE_MS = 3000;

export function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch (error) {
    return errorCode(error) !== "ESRCH";
  }
}

function bestEffort(action: () => void): void {
  try {
    action();
  } catch {
    // Housekeeping must neither fail a good write nor hide the error of a bad one.
  }
}

function removeAbandonedTemporaries(folder: string): void {
  for (const name of fs.readdirSync(folder)) {
    const [, host, pid] = TEMPORARY_NAME.exec(name) ?? [];
    if (host === undefined) continue;
    const path = join(folder, name);
    const writerDied = host === HOST && !isRunning(Number(pid));
    if (writerDied || Date.now() - fs.statSync(path).mtimeMs > ABANDONED_AFTER_MS) removeFile(path);
  }
}

function writeAndSync(path: string, flags: "r" | "w", pieces: Iterable<string | Uint8Array>): void {
  const descriptor = fs.openSync(path, flags);
  try {
    for (const piece of pieces) writeAll(descriptor, piece);
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** Windows refuses while any program has either file open, and virus scanners open every new file for a moment. */
export function replaceFile(source: string, target: string): void {
  for (let pause = 10; ; pause *= 2) {
    try {
      return fs.renameSync(source, target);
    } catch (error) {
      const isBusy = process.platform === "win32" && ["EPERM", "EACCES", "EBUSY"].includes(errorCode(error) ?? "");
      if (!isBusy || pause > LONGEST_PAUSE_MS) throw error;
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, pause);
    }
  }
}

/**
 * Replaces a file so that a reader, or a run killed at any moment, finds the old content or the new and never a part.
 * Creates the folder. An iterable is written piece by piece.
 */
export function writeFileAtomic(path: string, data: string | Uint8Array | Iterable<string | Uint8Array>): void {
  const target = fs.existsSync(path) ? fs.realpathSync(path) : path;
  const folder = dirname(target);
  // Beside the target, because a rename cannot cross file systems.
  const temporary = join(folder, `.${basename(target).slice(0, 50)}.${HOST}-${process.pid}-${threadId}.partial`);
  try {
    fs.mkdirSync(folder, { recursive: true });
    bestEffort(() => removeAbandonedTemporaries(folder));
    writeAndSync(temporary, "w", typeof data === "string" || data instanceof Uint8Array ? [data] : data);
    replaceFile(temporary, target);
  } catch (error) {
    bestEffort(() => fs.unlinkSync(temporary));
    throw fileError("write", path, error);
  }
  // Makes the rename survive a power cut. Windows and some network file systems cannot sync a folder.
  bestEffort(() => writeAndSync(folder, "r", []));
}
