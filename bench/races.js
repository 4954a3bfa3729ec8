// Times Trencadis beside its peers: npm run bench [-- workload ...] [--rounds N] [--no-compile] [--skip regex]
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { cpus } from "node:os";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Bench } from "tinybench";
import { engineInfo } from "trencadis";
import { drawChart } from "./chart.js";
import { isInstalled, start } from "./contenders.js";
import { WORKLOADS } from "./inputs.js";
import { bestLimits, leastMilliseconds } from "./limits.js";
import { RACES } from "./race-table.js";

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  allowNegative: true,
  options: {
    rounds: { type: "string", default: "12" },
    compile: { type: "boolean", default: true },
    skip: { type: "string" },
    chart: { type: "string", default: "runs/bench/speed.svg" },
  },
});
const { engine, isa, threads } = engineInfo();

const WARM_UP_MS = 3000;

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

const isWanted = ({ name }) =>
  (flags.compile || !/^PyTorch .* compiled$/.test(name)) && !(flags.skip && new RegExp(flags.skip).test(name));

/** Contenders take turns, so that a noisy spell falls on all of them. */
async function race(workload, contenders) {
  const running = [];
  for (const contender of contenders) {
    const started = { ...contender, ...start(contender, workload, threads), times: [] };
    await started.runOnce();
    // JavaScript is optimized only after it has run for a while.
    for (let i = 0, until = performance.now() + WARM_UP_MS; i < 2 || performance.now() < until; i++)
      await started.runOnce();
    running.push(started);
  }
  for (let round = 0; round < Number(flags.rounds); round++) {
    // The time counts one unit of each run, so short workloads get enough runs for the JavaScript to be compiled.
    const bench = new Bench({ time: 20, iterations: 1, warmup: false, throws: true });
    for (const contender of running) {
      const measure = async () => {
        const { ms, ...memory } = await contender.runOnce();
        Object.assign(contender, memory);
        return { overriddenDuration: ms };
      };
      // The pause lets the threads of the contender before stop spinning.
      bench.add(contender.name, measure, { async: true, beforeAll: () => sleep(150) });
    }
    (await bench.run()).forEach((task, i) => running[i].times.push(task.result.latency.p50));
  }
  for (const contender of running) contender.stop();
  return running;
}

function printTimes(workload, results, limits) {
  console.log(`\n${workload}`);
  for (const { name, options, times, peakMb, idleMb } of results) {
    const range = `(${Math.min(...times).toFixed(1)} to ${Math.max(...times).toFixed(1)})`;
    const share = options && leastMilliseconds(WORKLOADS[workload], options.precision, limits) / median(times);
    console.log(
      `  ${name.padEnd(24)}${median(times).toFixed(1).padStart(8)} ms  ${range.padEnd(20)}` +
        `peak ${peakMb} MiB, ${peakMb - idleMb} over idle${share ? `; ${(100 * share).toFixed(0)}% of the limit` : ""}`,
    );
  }
}

function compare(results, ratios) {
  return ratios.flatMap(([name, rivals]) => {
    const own = results.find((result) => result.name === name);
    return results
      .filter((rival) => own && rivals.test(rival.name))
      .map((rival) => ({
        name,
        rival: rival.name,
        ratio: median(own.times.map((time, round) => rival.times[round] / time)),
      }))
      .sort((a, b) => a.ratio - b.ratio)
      .slice(0, 1);
  });
}

function write(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

/** The chart has the latest result of every race that has run on this CPU path, so races can be run one at a time. */
function updateChart(workload, comparisons) {
  const path = `runs/bench/${isa}.json`;
  const latest = { ...(existsSync(path) && JSON.parse(readFileSync(path, "utf8"))), [workload]: comparisons };
  write(path, JSON.stringify(latest));
  const rows = Object.keys(RACES).flatMap((race) =>
    ["float32", "bf16", "int8"].flatMap((name) => {
      const against = (rivals) => latest[race]?.find((each) => each.name === name && rivals.test(each.rival))?.ratio;
      const eager = against(/^PyTorch \w+$/);
      return eager ? [{ label: `${race}, ${name}`, eager, compiled: against(/^PyTorch \w+ compiled$/) }] : [];
    }),
  );
  write(flags.chart, drawChart(rows));
}

const unknown = positionals.find((name) => !(name in RACES));
if (unknown) throw new Error(`There is no workload "${unknown}". Choose from: ${Object.keys(RACES).join(", ")}.`);
const limits = bestLimits();
console.log(`${cpus()[0].model}; engine ${engine}, path ${isa}, ${threads} threads; limits ${JSON.stringify(limits)}`);
for (const workload of positionals.length > 0 ? positionals : Object.keys(RACES)) {
  const wanted = RACES[workload].contenders.filter(isWanted);
  const results = await race(workload, wanted.filter(isInstalled));
  printTimes(workload, results, limits);
  const comparisons = compare(results, RACES[workload].ratios);
  for (const { name, rival, ratio } of comparisons)
    console.log(`  ${name} is ${ratio.toFixed(2)} times as fast as ${rival}`);
  if (!wanted.every(isInstalled)) console.log("  Some peers are not installed. bench/peers/setup.sh installs them.");
  updateChart(workload, comparisons);
}
console.log(`\nThe chart is ${flags.chart}.`);
