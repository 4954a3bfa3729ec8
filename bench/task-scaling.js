// CPU time and peak memory for ten times the rows, texts or images: node bench/task-scaling.js [rows|texts|images ...]
// The models are small, so that reading the data is much of the cost. Each fit has a process of its own.
import { execFileSync } from "node:child_process";
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import sharp from "sharp";
import * as trencadis from "trencadis";

const inProject = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url));
const repeated = (items, count) => Array.from({ length: count }, (_, index) => items[index % items.length]);

const JOBS = {
  rows: {
    count: 20_000,
    write(path, count) {
      const [headings, ...rows] = readFileSync(inProject("recipes/customers.csv"), "utf8").trim().split("\n");
      writeFileSync(path, [headings, ...repeated(rows, count)].join("\n"));
    },
    model: () => new trencadis.MLPClassifier({ hiddenSizes: [64, 64] }),
    data: (path) => new trencadis.CSVData({ path, label: "outcome", exclude: ["name"], standardize: true }),
  },
  texts: {
    count: 3000,
    write(path, count) {
      const reviews = createRequire(import.meta.url)("sentiment/test/fixtures/yelp.json").filter(({ text }) => text);
      writeFileSync(path, JSON.stringify(repeated(reviews, count)));
    },
    model: () => new trencadis.TextClassifier({ pretrained: inProject("test/fixtures/tasks/bert") }),
    data: (path) => new trencadis.LabeledTextData({ path, label: "class" }),
  },
  images: {
    count: 400,
    async write(path, count) {
      const noise = { type: "gaussian", mean: 128, sigma: 10 };
      const photo = await sharp({ create: { width: 320, height: 240, channels: 3, noise } })
        .jpeg()
        .toBuffer();
      for (const name of "01") mkdirSync(join(path, name), { recursive: true });
      for (let index = 0; index < count; index++) writeFileSync(join(path, `${index % 2}`, `${index}.jpg`), photo);
    },
    model: () => new trencadis.CNNClassifier({ channels: [8, 8, 8], hiddenSize: 16 }),
    data: (path) => new trencadis.ImageFolderData({ path, imageSize: 96 }),
  },
};

async function fitOnce({ model, data }, path, maxEpochs) {
  const trainer = new trencadis.Trainer({
    maxEpochs,
    logger: false,
    enableCheckpointing: false,
    enableProgressBar: false,
  });
  const start = process.cpuUsage();
  await trainer.fit(model(), data(path));
  const { user, system } = process.cpuUsage(start);
  console.log(JSON.stringify({ seconds: (user + system) / 1e6, mebibytes: process.resourceUsage().maxRSS / 1024 }));
}

async function measure(name, count, epochs = 1) {
  const folder = mkdtempSync(join(tmpdir(), "trencadis-"));
  try {
    await JOBS[name].write(join(folder, "data"), count);
    const words = [fileURLToPath(import.meta.url), "--fit", name, join(folder, "data"), String(epochs)];
    // Threads that wait by spinning would count as work.
    const env = { ...process.env, TRENCADIS_NUM_THREADS: "1" };
    return JSON.parse(execFileSync(process.execPath, words, { env, encoding: "utf8", stdio: "pipe" }));
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const words = process.argv.slice(2);
if (words[0] === "--fit") await fitOnce(JOBS[words[1]], words[2], Number(words[3]));
else {
  for (const name of words.length > 0 ? words : Object.keys(JOBS)) {
    const { count } = JOBS[name];
    const [small, large] = [await measure(name, count), await measure(name, 10 * count)];
    const both = (key, digits) => `${small[key].toFixed(digits)} and ${large[key].toFixed(digits)}`;
    const ratio = (large.seconds / small.seconds).toFixed(1);
    console.log(
      `${count} and ${10 * count} ${name}: ${both("seconds", 1)} CPU seconds (${ratio} times), ${both("mebibytes", 0)} MiB resident`,
    );
    // Memory takes some steps to level off, so equal steps show what the size of the data costs.
    const { mebibytes } = await measure(name, count, 10);
    console.log(`${count} ${name} for ten epochs: ${mebibytes.toFixed(0)} MiB resident`);
  }
}
