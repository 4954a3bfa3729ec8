import { createInterface } from "node:readline";

const peakMb = () => process.resourceUsage().maxRSS >> 10;

/** A contender runs once for each line on its standard input, and answers with the time of one unit of work. */
export async function serve(build) {
  const idleMb = peakMb();
  const { run, units = 1 } = await build();
  const requests = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
  while (!(await requests.next()).done) {
    const start = performance.now();
    await run();
    console.log(JSON.stringify({ ms: (performance.now() - start) / units, peakMb: peakMb(), idleMb }));
  }
  // A fit may still be waiting for its next batch.
  process.exit();
}
