import { readFileSync, statSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { errorCode, fileError } from "../io/files.js";
import { UsageError } from "../support/errors.js";

const MAX_BYTES = 2 ** 30;
/** Two zero bytes, then the code for unsigned bytes. */
const MAGIC = 0x000008;

function readUnpacked(path: string): Buffer {
  const tooLarge = () => new UsageError(`${path} holds more than 1 GiB, the limit for an IDX file.`);
  let bytes: Buffer;
  try {
    if (statSync(path).size > MAX_BYTES) throw tooLarge();
    bytes = readFileSync(path);
  } catch (error) {
    throw fileError("read", path, error);
  }
  // By content, because browsers unpack a download and leave ".gz" on its name.
  if (bytes[0] !== 0x1f || bytes[1] !== 0x8b) return bytes;
  try {
    return gunzipSync(bytes, { maxOutputLength: MAX_BYTES });
  } catch (error) {
    if (errorCode(error) === "ERR_BUFFER_TOO_LARGE") throw tooLarge();
    throw new UsageError(`${path} is a damaged gzip file. Download it again.`, { cause: error });
  }
}

/** An IDX array of unsigned bytes with `rank` dimensions, from a plain or gzipped file. */
export function readIdx(path: string, rank: number): { shape: number[]; values: Uint8Array } {
  const bytes = readUnpacked(path);
  const dataStart = 4 + 4 * rank;
  if (bytes.length < dataStart || bytes.readUIntBE(0, 3) !== MAGIC || bytes[3] !== rank) {
    throw new UsageError(`${path} is not an IDX file of bytes in ${rank} dimensions. Download it again.`);
  }
  const shape = Array.from({ length: rank }, (_, axis) => bytes.readUInt32BE(4 + 4 * axis));
  const values = bytes.subarray(dataStart);
  const size = shape.reduce((product, length) => product * length);
  if (values.length !== size) {
    throw new UsageError(
      `${path} has ${values.length} values, but its shape [${shape}] needs ${size}. Download it again.`,
    );
  }
  return { shape, values };
}
