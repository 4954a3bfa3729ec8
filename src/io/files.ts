import { closeSync, fstatSync, openSync, readSync, writeSync } from "node:fs";
import { messageOf, UsageError } from "../support/errors.js";

const REASONS: Record<string, string> = {
  ENOENT: "there is no such file. Check the path",
  ENOTDIR: "part of the path is a file, not a folder",
  EEXIST: "part of the path is a file, not a folder",
  EISDIR: "it is a folder. Name a file",
  EACCES: "permission is denied",
  EROFS: "the file system is read-only",
  ENOSPC: "the disk is full. Free some space or choose another folder",
};

export function errorCode(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** Puts an operating system error into words. Any other error is returned as it is. */
export function fileError(action: "read" | "write", path: string, error: unknown): unknown {
  if (!(error instanceof Error && "syscall" in error)) return error;
  const reason = REASONS[errorCode(error) ?? ""] ?? messageOf(error);
  return new UsageError(`Cannot ${action} ${path}: ${reason}.`, { cause: error });
}

export function openForReading(path: string): { descriptor: number; size: number } {
  let descriptor: number;
  try {
    descriptor = openSync(path, "r");
  } catch (error) {
    throw fileError("read", path, error);
  }
  const stats = fstatSync(descriptor);
  if (!stats.isDirectory()) return { descriptor, size: stats.size };
  closeSync(descriptor);
  throw new UsageError(`Cannot read ${path}: ${REASONS.EISDIR}.`);
}

/** Node takes the length of one read or write as an int32. */
const MAX_TRANSFER = 2 ** 30;

/** Reads `length` bytes, or fewer if the file ends first. A null position continues from the last read. */
export function readBytes(
  descriptor: number,
  length: number,
  position: number | null,
  bytes = new Uint8Array(length),
): Uint8Array<ArrayBuffer> {
  let done = 0;
  while (done < length) {
    const from = position === null ? null : position + done;
    const count = readSync(descriptor, bytes, done, Math.min(length - done, MAX_TRANSFER), from);
    if (count === 0) return bytes.subarray(0, done);
    done += count;
  }
  return bytes;
}

export function writeAll(descriptor: number, data: string | Uint8Array): void {
  const bytes = typeof data === "string" ? Buffer.from(data) : data;
  let done = 0;
  while (done < bytes.length) done += writeSync(descriptor, bytes, done, Math.min(bytes.length - done, MAX_TRANSFER));
}

export function bytesOf(view: ArrayBufferView): Uint8Array {
  return new Uint8Array(view.buffer, view.byteOffset, view.byteLength);
}
