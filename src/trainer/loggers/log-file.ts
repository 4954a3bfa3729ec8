import { closeSync, fsyncSync, mkdirSync, openSync } from "node:fs";
import { dirname } from "node:path";
import { fileError, writeAll } from "../../io/files.js";

/** A file that is appended to without buffering, so that a killed process loses nothing that it logged. */
export class LogFile {
  private descriptor?: number;

  constructor(readonly path: string) {}

  append(data: string | Uint8Array): void {
    try {
      if (this.descriptor === undefined) {
        mkdirSync(dirname(this.path), { recursive: true });
        this.descriptor = openSync(this.path, "a");
      }
      writeAll(this.descriptor, data);
    } catch (error) {
      throw fileError("write", this.path, error);
    }
  }

  flush(): void {
    if (this.descriptor !== undefined) fsyncSync(this.descriptor);
  }

  /** The next `append` opens the file again. */
  close(): void {
    if (this.descriptor !== undefined) closeSync(this.descriptor);
    this.descriptor = undefined;
  }
}
