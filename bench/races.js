// Times Trencadis beside its peers: npm run bench [-- workload ...] [--rounds N] [--no-compile]
import { cpus } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";
import { parseArgs } from "node:util";
import { Bench } from "tinybench";
import { engineInfo } from "trencadis";
import { isInstalled, llamaCpp, ours, PRETRAINED_MODEL, start, tfjsNode, torch } from "./contenders.js";

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  allowNegative: true,
  options: { rounds: { type: "string", default: "12" }, compile: { type: "boolean", default: true } },
});
const { engine, isa, threads } = engineInfo();

// Without bf16 instructions, PyTorch is many times slower in bf16 than in float32.
const torchPrecisions = ["amx", "avx512-bf16"].includes(isa) ? ["fp32", "bf16"] : ["fp32"];
const torches = torchPrecisions.flatMap((precision) => [
  torch(precision),
  ...(flags.compile ? [torch(precision, "--compile")] : []),
]);

const stockLayers = {
  contenders: [
    ours("model.fit", { through: "fit" }),
    ours("Trainer", { through: "trainer" }),
    ours("Trainer bf16", { through: "trainer", precision: "bf16-mixed" }),
    tfjsNode,
    ...torches,
  ],
  ratios: [
    ["model.fit", "tfjs-node"],
    ["Trainer", "tfjs-node"],
    ["Trainer bf16", "tfjs-node"],
    ["Trainer", "PyTorch fp32"],
    ["Trainer bf16", "PyTorch"],
  ],
};

const generation = (peers) => ({
  contenders: [
    ours("bf16", { precision: "bf16-mixed" }),
    ours("FP8 weights", { precision: "fp8" }),
    ...peers,
    llamaCpp("f16"),
    llamaCpp("q8_0"),
  ].map((contender) => ({ needs: PRETRAINED_MODEL, ...contender })),
  ratios: [
    ["bf16", "PyTorch"],
    ["FP8 weights", "bf16"],
    ["bf16", "llama.cpp f16"],
    ["FP8 weights", "llama.cpp q8_0"],
  ],
});

/** The widths of recipes/mnist-vit.yaml. */
const NARROW = { hiddenSize: 64, mlpSize: 256 };

/** A ratio compares a contender with its closest rival among those whose names begin as given. */
const RACES = {
  "llama-train": {
    contenders: [
      ours("float32", {}),
      ours("bf16", { precision: "bf16-mixed" }),
      ours("FP8", { precision: "fp8" }),
      ...torches,
    ],
    ratios: [
      ["bf16", "PyTorch"],
      ["float32", "PyTorch fp32"],
      ["bf16", "float32"],
      ["FP8", "bf16"],
    ],
  },
  // Decoding is bound by memory, so bf16 may be PyTorch's best on any CPU.
  "llama-decode": generation([torch("fp32"), torch("bf16")]),
  "llama-prefill": generation(torches),
  "vit-train": {
    contenders: [
      ours("eager float32", {}),
      ours("compiled float32", { compiled: true }),
      ours("eager bf16", { precision: "bf16-mixed" }),
      ours("compiled bf16", { precision: "bf16-mixed", compiled: true }),
      ours("narrow eager float32", NARROW),
      ours("narrow compiled float32", { ...NARROW, compiled: true }),
      ours("narrow eager bf16", { ...NARROW, precision: "bf16-mixed" }),
      ours("narrow compiled bf16", { ...NARROW, precision: "bf16-mixed", compiled: true }),
    ],
    ratios: [
      ["compiled float32", "eager float32"],
      ["compiled bf16", "eager bf16"],
      ["narrow compiled float32", "narrow eager float32"],
      ["narrow compiled bf16", "narrow eager bf16"],
    ],
  },
  "mlp-train": stockLayers,
  "cnn-train": stockLayers,
};

const WARM_UP_MS = 3000;

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** Contenders take turns, so that a noisy spell falls on all of them. */
async function race(workload, contenders) {
  const running = [];
  for (const contender of contenders) {
    const started = { ...start(contender, workload, threads), times: [] };
    await started.runOnce();
    // JavaScript is optimized only after it has run for a while.
    for (let i = 0, until = performance.now() + WARM_UP_MS; i < 2 || performance.now() < until; i++)
      await started.runOnce();
    running.push(started);
  }
  for (let round = 0; round < Number(flags.rounds); round++) {
    // The time counts one unit of each run, so short workloads get enough runs for the JavaScript to be compiled.
    const bench = new Bench({ time: 80, iterations: 1, warmup: false, throws: true });
    for (const contender of running) {
      const measure = async () => {
        const { ms, peakMb } = await contender.runOnce();
        contender.peakMb = peakMb;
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

function report(workload, results, ratios) {
  console.log(`\n${workload}`);
  for (const { name, times, peakMb } of results) {
    const range = `${Math.min(...times).toFixed(1)} to ${Math.max(...times).toFixed(1)}`;
    console.log(
      `  ${name.padEnd(24)}${median(times).toFixed(1).padStart(8)} ms  ${`(${range})`.padEnd(20)}peak ${peakMb} MiB`,
    );
  }
  for (const [name, prefix] of ratios) {
    const own = results.find((result) => result.name === name);
    const [closest] = results
      .filter((rival) => own && rival.name.startsWith(prefix))
      .map((rival) => ({ rival, ratio: median(own.times.map((time, round) => rival.times[round] / time)) }))
      .sort((a, b) => a.ratio - b.ratio);
    if (closest) console.log(`  ${name} is ${closest.ratio.toFixed(2)} times as fast as ${closest.rival.name}`);
  }
}

const unknown = positionals.find((name) => !(name in RACES));
if (unknown) throw new Error(`There is no workload "${unknown}". Choose from: ${Object.keys(RACES).join(", ")}.`);
console.log(`${cpus()[0].model}; engine ${engine}, path ${isa}, ${threads} threads`);
for (const workload of positionals.length > 0 ? positionals : Object.keys(RACES)) {
  const { contenders, ratios } = RACES[workload];
  report(workload, await race(workload, contenders.filter(isInstalled)), ratios);
  if (!contenders.every(isInstalled))
    console.log("  Some peers are not installed. bench/peers/setup.sh installs them.");
}
