import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";

const BYTES_PER_VALUE = { 0: 4, 1: 2, 8: 34 / 32, 30: 2 };

/** A GGUF file's keys, and each tensor's type, shape and a hash of its bytes, as make-gguf.py records them. */
export function readGguf(path) {
  const file = readFileSync(path);
  let at = 8;
  const take = (size, read) => file[read]((at += size) - size);
  const [u32, u64] = [() => take(4, "readUInt32LE"), () => Number(take(8, "readBigUInt64LE"))];
  const text = (length = u64()) => file.toString("utf8", at, (at += length));
  const list = (length, read) => Array.from({ length }, () => read());
  const readers = {
    4: u32,
    5: () => take(4, "readInt32LE"),
    6: () => take(4, "readFloatLE"),
    7: () => take(1, "readUInt8") === 1,
    8: text,
    9: (type = u32()) => list(u64(), readers[type]),
  };
  const [tensorCount, keyCount] = [u64(), u64()];
  const keys = Object.fromEntries(list(keyCount, () => [text(), readers[u32()]()]));
  const tensors = list(tensorCount, () => [text(), list(u32(), u64), u32(), u64()]).map(
    ([name, shape, type, offset]) => {
      const start = Math.ceil(at / 32) * 32 + offset;
      const bytes = file.subarray(start, start + shape.reduce((a, b) => a * b) * BYTES_PER_VALUE[type]);
      return [name, [type, shape, createHash("sha256").update(bytes).digest("hex").slice(0, 16)]];
    },
  );
  return { keys, tensors: Object.fromEntries(tensors) };
}
