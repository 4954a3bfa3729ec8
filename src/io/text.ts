import { closeSync } from "node:fs";
import { UsageError } from "../support/errors.js";
import { openForReading, readBytes } from "./files.js";

export interface TextOptions {
  /**
   * For a file without a byte-order mark, such as "windows-1252" or "shift_jis". UTF-8 and UTF-16 need none.
   * Pass the key even when it is undefined if your users can set it: the error message then offers it.
   */
  encoding?: string;
}

const CHUNK_BYTES = 2 ** 20;
const DEFAULT_MAX_BYTES = 256 * 2 ** 20;

const BYTE_ORDER_MARKS = { "utf-8": "efbbbf", "utf-16le": "fffe", "utf-16be": "feff" };
const OTHER_FORMATS = {
  "UTF-32 text. Save it as UTF-8": /^(fffe0000|0000feff)/,
  "compressed with gzip. Unpack it first": /^1f8b/,
  "a ZIP archive or an Office document. Unpack it, or save it as plain text or CSV": /^504b0304/,
  "an old Office document. Save it as plain text or CSV": /^d0cf11e0/,
  "a PDF document. Save it as plain text": /^255044462d/,
};

function isUtf8(bytes: Uint8Array): boolean {
  try {
    new TextDecoder("utf-8", { fatal: true }).decode(bytes, { stream: true });
    return true;
  } catch {
    return false;
  }
}

/** UTF-16 shows itself by the zero high byte of every space, newline and Latin letter. */
function encodingFromZeros(path: string, head: Uint8Array): string {
  const sample = head.subarray(0, 65536);
  const zeros = [0, 0];
  for (let at = sample.indexOf(0); at >= 0; at = sample.indexOf(0, at + 1)) zeros[at % 2]++;
  const [even, odd] = zeros;
  if (even + odd === 0 || (even + odd < sample.length / 100 && isUtf8(sample))) return "utf-8";
  if (odd > 3 * even) return "utf-16le";
  if (even > 3 * odd) return "utf-16be";
  throw new UsageError(`${path} holds binary data, not text. Name a plain text file.`);
}

function detectEncoding(path: string, head: Uint8Array, requested: string | undefined): string {
  const start = Buffer.from(head.subarray(0, 5)).toString("hex");
  for (const [format, signature] of Object.entries(OTHER_FORMATS)) {
    if (signature.test(start)) throw new UsageError(`${path} is ${format}.`);
  }
  const marked = Object.entries(BYTE_ORDER_MARKS).find(([, mark]) => start.startsWith(mark));
  return marked?.[0] ?? requested ?? encodingFromZeros(path, head);
}

function strictDecoder(path: string, encoding: string): TextDecoder {
  try {
    return new TextDecoder(encoding, { fatal: true });
  } catch {
    throw new UsageError(
      `Cannot read ${path}: "${encoding}" is not a known encoding. Use a name such as utf-8, windows-1252 or shift_jis.`,
    );
  }
}

function* byteChunks(path: string): Generator<Uint8Array> {
  const { descriptor } = openForReading(path);
  try {
    for (let chunk; (chunk = readBytes(descriptor, CHUNK_BYTES, null)).length > 0;) yield chunk;
  } finally {
    closeSync(descriptor);
  }
}

/** Reads the file again to find the line at fault, which keeps line counting out of the common path. */
function undecodable(path: string, encoding: string, options: TextOptions): UsageError {
  const decoder = new TextDecoder(encoding);
  let line = 1;
  let excerpt = "";
  for (const chunk of byteChunks(path)) {
    const text = decoder.decode(chunk, { stream: true });
    const fault = text.indexOf("\uFFFD");
    const lines = (fault < 0 ? text : text.slice(0, fault)).split("\n");
    line += lines.length - 1;
    if (fault < 0) continue;
    excerpt = ` (at ${JSON.stringify(lines[lines.length - 1].slice(-20) + "\uFFFD")})`;
    break;
  }
  const cause = encoding === "utf-8" ? "It may be in a Windows code page, but it does not say which." : "";
  const option = "encoding" in options ? `, or set encoding, for example to "windows-1252"` : "";
  const fix = `Save it as UTF-8${option}.`;
  return new UsageError(
    `${path}, line ${line}, is not valid ${decoder.encoding.toUpperCase()}${excerpt}. ${`${cause} ${fix}`.trim()}`,
  );
}

function* decodedChunks(path: string, options: TextOptions, maxBytes: number): Generator<string> {
  let decoder: TextDecoder | undefined;
  const decode = (using: TextDecoder, bytes?: Uint8Array): string => {
    try {
      // Always streaming: otherwise some Node releases read windows-1252 as Latin-1 and lose curly quotes.
      return using.decode(bytes, { stream: bytes !== undefined });
    } catch {
      throw undecodable(path, using.encoding, options);
    }
  };
  let bytesRead = 0;
  for (const chunk of byteChunks(path)) {
    bytesRead += chunk.length;
    if (bytesRead > maxBytes) {
      throw new UsageError(
        `${path} is larger than ${+(maxBytes / 2 ** 20).toFixed(2)} MiB, the limit for this kind of file.`,
      );
    }
    decoder ??= strictDecoder(path, detectEncoding(path, chunk, options.encoding));
    yield decode(decoder, chunk);
  }
  if (decoder) yield decode(decoder);
}

/** A file's text in pieces of about a megabyte, without its byte-order mark and with every line ending as "\n". */
export function* readTextChunks(path: string, options: TextOptions = {}, maxBytes = Infinity): Generator<string> {
  let afterCarriageReturn = false;
  for (const chunk of decodedChunks(path, options, maxBytes)) {
    const text: string = afterCarriageReturn && chunk.startsWith("\n") ? chunk.slice(1) : chunk;
    afterCarriageReturn = chunk.endsWith("\r");
    if (text !== "") yield text.replace(/\r\n?/g, "\n");
  }
}

/** A whole text file, however it was saved. Files over `maxBytes` (256 MiB) are refused. */
export function readTextFile(path: string, options: TextOptions & { maxBytes?: number } = {}): string {
  return [...readTextChunks(path, options, options.maxBytes ?? DEFAULT_MAX_BYTES)].join("");
}

const MAX_LINE_LENGTH = 64 * 2 ** 20;

export function* readTextLines(path: string, options: TextOptions = {}): Generator<string> {
  let unfinished = "";
  for (const chunk of readTextChunks(path, options)) {
    const lines = chunk.split("\n");
    lines[0] = unfinished + lines[0];
    if (lines[0].length > MAX_LINE_LENGTH) {
      throw new UsageError(`${path} has a line of over ${MAX_LINE_LENGTH} characters. Split it into shorter lines.`);
    }
    unfinished = lines.pop() ?? "";
    yield* lines;
  }
  if (unfinished !== "") yield unfinished;
}
