// Exported classifiers in transformers.js, against ours: node bench/onnx.js [run, folder or hub name ...]
// It needs "bench/peers/setup.sh onnx". Text models also run in examples/web, in the Chromium on the PATH or in $CHROMIUM.
import { existsSync, mkdtempSync, rmSync, statSync, symlinkSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import sharp from "sharp";
import { exportOnnx, loadModel } from "trencadis";
import { createServer } from "vite";
import { copy } from "../scripts/copy.js";
import { PEERS_HOME } from "./contenders.js";

const TOLERANCE = 1e-3;
const USUAL = [
  "distilbert/distilbert-base-uncased-finetuned-sst-2-english",
  "google/vit-base-patch16-224",
  "microsoft/resnet-50",
];
const FILES = { fp32: "onnx/model.onnx", q8: "onnx/model_quantized.onnx" };
const QUIET_BROWSER = [
  "--disable-gpu",
  "--disable-quic",
  "--disable-background-networking",
  "--disable-component-update",
];

const peer = createRequire(join(PEERS_HOME, "onnx/package.json"));
const { env, pipeline } = peer("@huggingface/transformers");
env.allowRemoteModels = false;

const reviews = createRequire(import.meta.url)("sentiment/test/fixtures/yelp.json");
const TEXTS = reviews.slice(0, 100).map(({ text }) => text);

/** Waves of colour, at the size that the model resizes to, because each library resizes in its own way. */
function writeImages(folder, [height, width]) {
  const write = async (index) => {
    const wave = (at) =>
      128 +
      100 * Math.sin((Math.floor(at / 3) % width) / (3 + index) + at / (3 * width * (9 - index)) + (at % 3) * index);
    const pixels = Uint8Array.from({ length: height * width * 3 }, (_, at) => wave(at));
    await sharp(pixels, { raw: { height, width, channels: 3 } }).toFile(join(folder, `${index}.png`));
    return join(folder, `${index}.png`);
  };
  return Promise.all([1, 2, 3, 4, 5, 6].map(write));
}

/** Only float32 is held to the tolerance. */
function report(where, dtype, theirs, ours) {
  const same = theirs.filter(([{ label }], at) => label === ours[at].label).length;
  const gap = Math.max(
    ...theirs.flatMap((each, at) => each.map(({ label, score }) => Math.abs(score - ours[at].scores[label]))),
  );
  const holds = same === theirs.length && gap < TOLERANCE;
  const verdict = dtype === "q8" ? "      " : holds ? "ok    " : "FAILED";
  console.log(
    `  ${verdict} ${where}, ${dtype}: ${same} of ${theirs.length} labels equal, scores within ${gap.toExponential(1)}`,
  );
  if (dtype !== "q8" && !holds) process.exitCode = 1;
}

function findChromium() {
  const folders = process.env.PATH.split(delimiter);
  const paths = ["chromium", "chromium-browser", "google-chrome"].flatMap((name) =>
    folders.map((each) => join(each, name)),
  );
  const path = process.env.CHROMIUM ?? paths.find(existsSync);
  if (!path) throw new Error("There is no Chromium on the PATH. Install it, or set CHROMIUM to its program.");
  return path;
}

/** Types each text into the example page, and reads the scores that it shows. */
async function inBrowser(site, dtype, texts) {
  const server = await createServer({
    root: site,
    cacheDir: join(site, "cache"),
    logLevel: "error",
    server: { host: "127.0.0.1", fs: { allow: [site, join(PEERS_HOME, "onnx")] } },
  });
  const browser = await peer("playwright-core").chromium.launch({
    executablePath: findChromium(),
    args: QUIET_BROWSER,
  });
  try {
    const page = await browser.newPage();
    page.setDefaultTimeout(300_000);
    await page.goto(`${(await server.listen()).resolvedUrls.local[0]}?dtype=${dtype}`);
    await page.waitForFunction('!document.querySelector("#status").textContent.startsWith("Loading")');
    const status = await page.textContent("#status");
    if (status) throw new Error(status);
    const answers = [];
    for (const text of texts) {
      await page.fill("#text", text);
      await page.waitForSelector('#scores[aria-busy="false"]');
      const read = (rows) =>
        rows.map((row) => ({ label: row.cells[0].textContent, score: row.querySelector("meter").value }));
      answers.push(await page.$$eval("#scores tr", read));
    }
    if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
    return answers;
  } finally {
    await browser.close();
    await server.close();
  }
}

for (const source of process.argv.length > 2 ? process.argv.slice(2) : USUAL) {
  const site = mkdtempSync(join(tmpdir(), "trencadis-web-"));
  try {
    copy(new URL("../examples/web", import.meta.url), site, {
      filter: (path) => !/web.(node_modules|public)/.test(path),
    });
    symlinkSync(join(PEERS_HOME, "onnx/node_modules"), join(site, "node_modules"), "junction");
    const [model, folder] = [await loadModel(source), join(site, "public/models/classifier")];
    exportOnnx(model, folder, { dtype: "q8" });
    const { kind, resize } = model.signature.inputs;
    const samples =
      kind === "text" ? TEXTS : await writeImages(site, Array.isArray(resize) ? resize : [resize, resize]);
    const ours = await model.predict(samples);
    model.dispose();
    const sizes = Object.entries(FILES).map(
      ([dtype, file]) => `${dtype} ${(statSync(join(folder, file)).size / 1e6).toFixed(0)} MB`,
    );
    console.log(`${source}: ${sizes.join(", ")}`);
    for (const dtype of Object.keys(FILES)) {
      const classify = await pipeline(`${kind}-classification`, folder, { dtype });
      report("Node", dtype, await classify(samples, { top_k: kind === "text" ? null : 5 }), ours);
      await classify.dispose();
      if (kind === "text") report("Chromium", dtype, await inBrowser(site, dtype, samples.slice(0, 20)), ours);
    }
  } finally {
    rmSync(site, { recursive: true, force: true });
  }
}
