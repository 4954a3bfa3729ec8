import { randomUUID } from "node:crypto";
import { closeSync, mkdirSync, openSync, unlinkSync } from "node:fs";
import { join } from "node:path";
import { bytesOf, fileError, readBytes, writeAll } from "../io/files.js";

type TokenArray = Uint8Array | Uint16Array | Uint32Array;

const closeWhenCollected = new FinalizationRegistry<number>(closeSync);

/** The ids of a corpus, in the narrowest integers that fit: in memory up to a limit, and beyond it in a scratch file. */
export class TokenStore {
  length = 0;
  private readonly ArrayType: { new (source: ArrayLike<number> | ArrayBuffer): TokenArray; BYTES_PER_ELEMENT: number };
  private pieces: Uint8Array[] = [];
  private piecesBytes = 0;
  private descriptor?: number;

  constructor(
    vocabSize: number,
    private readonly limits: { memoryBytes: number; scratchDir: string },
  ) {
    this.ArrayType = vocabSize <= 2 ** 8 ? Uint8Array : vocabSize <= 2 ** 16 ? Uint16Array : Uint32Array;
  }

  append(ids: ArrayLike<number>): void {
    const piece = bytesOf(new this.ArrayType(ids));
    this.length += ids.length;
    this.pieces.push(piece);
    this.piecesBytes += piece.length;
    if (this.descriptor !== undefined || this.piecesBytes > this.limits.memoryBytes) this.spill();
  }

  read(start: number, count: number): TokenArray {
    const width = this.ArrayType.BYTES_PER_ELEMENT;
    if (this.descriptor !== undefined) {
      return new this.ArrayType(readBytes(this.descriptor, count * width, start * width).buffer);
    }
    if (this.pieces.length > 1) this.pieces = [bytesOf(Buffer.concat(this.pieces))];
    return new this.ArrayType(this.pieces[0].slice(start * width, (start + count) * width).buffer);
  }

  private spill(): void {
    try {
      this.descriptor ??= this.openScratchFile();
      for (const piece of this.pieces.splice(0)) writeAll(this.descriptor, piece);
    } catch (error) {
      throw fileError("write", `the corpus's tokens to ${this.limits.scratchDir} (scratchDir)`, error);
    }
  }

  private openScratchFile(): number {
    mkdirSync(this.limits.scratchDir, { recursive: true });
    const path = join(this.limits.scratchDir, `trencadis-tokens-${randomUUID()}`);
    const descriptor = openSync(path, "wx+", 0o600);
    // The file lives on while it is open, so even a killed run leaves nothing behind.
    unlinkSync(path);
    closeWhenCollected.register(this, descriptor);
    return descriptor;
  }
}
