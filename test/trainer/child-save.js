// Rewrites a checkpoint for ever, with the writer that checkpoints use. It skips tfjs, which takes a second to load.
import { readFileSync } from "node:fs";
import { writeFileAtomic } from "../../dist/src/io/atomic.js";

const [target, ...sources] = process.argv.slice(2);
const PIECE = 64;
const versions = sources.map((source) => {
  const bytes = readFileSync(source);
  return Array.from({ length: Math.ceil(bytes.length / PIECE) }, (_, at) =>
    bytes.subarray(at * PIECE, (at + 1) * PIECE),
  );
});

console.log("saving");
for (let round = 0; ; round++) writeFileAtomic(target, versions[round % versions.length]);
