import { createInterface } from "node:readline";

/** A contender runs once for each line on its standard input, and answers with the time of one unit of work. */
export async function serve({ run, units = 1 }) {
  const requests = createInterface({ input: process.stdin })[Symbol.asyncIterator]();
  while (!(await requests.next()).done) {
    const start = performance.now();
    const ms = (await run()) ?? (performance.now() - start) / units;
    console.log(JSON.stringify({ ms, peakMb: process.resourceUsage().maxRSS >> 10 }));
  }
}
