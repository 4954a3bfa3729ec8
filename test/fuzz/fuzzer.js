// The child process: node fuzzer.js <folder> <seed> <rounds> <seconds>. It runs the built package, and writes a JSON
// line before and after each input, so that its parent knows which one crashed or hung.
import { copyFileSync, mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { memoryStats, resetPeakMemoryStats, UsageError } from "trencadis";
import { TARGETS } from "./targets.js";

const MAX_RESIDENT_BYTES = 768 * 2 ** 20;
const MAX_ALLOCATION_BYTES = 16 * 2 ** 20;
const BUILT_INS = [Object, Array, Function, String, Number, Map].flatMap((type) => [type, type.prototype]);

const folder = process.argv[2];
const [seed, rounds, seconds] = process.argv.slice(3).map(Number);

const report = (event) => new Promise((resolve) => process.stdout.write(`${JSON.stringify(event)}\n`, resolve));
const builtInKeys = () => BUILT_INS.map((object) => Reflect.ownKeys(object).length).join();
const residentPeak = () => process.resourceUsage().maxRSS * 1024;

/** Mulberry32. Math.random will not do, since the code under test seeds it and draws from it. */
function seeded(state) {
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let bits = Math.imul(state ^ (state >>> 15), state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
  };
}

async function outcomeOf(load, path) {
  const [keys, resident] = [builtInKeys(), residentPeak()];
  resetPeakMemoryStats();
  let outcome = { result: "loaded" };
  try {
    await load(path);
  } catch (error) {
    outcome =
      error instanceof UsageError
        ? { result: "refused", message: error.message.slice(0, 200) }
        : { fault: String(error?.stack).slice(0, 600) };
  }
  const { MaxAllocSize } = memoryStats();
  if (builtInKeys() !== keys) return { fault: "a built-in prototype was changed" };
  if (MaxAllocSize > MAX_ALLOCATION_BYTES) return { fault: `one tensor took ${MaxAllocSize} bytes` };
  if (residentPeak() > Math.max(resident, MAX_RESIDENT_BYTES))
    return { fault: `${residentPeak()} bytes were resident` };
  return outcome;
}

const random = seeded(seed);
const end = Date.now() + 1000 * seconds;
// Round 0 reads the valid samples.
for (let round = 0; round <= rounds || Date.now() < end; round++) {
  for (const [target, { valid, mutate, load, prepare, file = "input", every = 1 }] of Object.entries(TARGETS)) {
    if (round % every !== 0) continue;
    const path = join(folder, target, file);
    if (round === 0) {
      mkdirSync(join(folder, target));
      prepare?.(join(folder, target));
    }
    writeFileSync(path, round === 0 ? valid : mutate(random));
    await report({ target, round, input: path });
    const outcome = await outcomeOf(load, path);
    const input = join(folder, `${target} ${round}`);
    if (outcome.fault) copyFileSync(path, input);
    await report({ target, round, input, ...outcome });
  }
}
