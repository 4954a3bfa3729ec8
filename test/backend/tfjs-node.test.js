import { execFile } from "node:child_process";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { afterAll, expect, test } from "vitest";
import { ENGINES } from "./helpers.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), "tfjs-node-"));
afterAll(() => rmSync(scratch, { recursive: true }));

const IMPORTS = ['import tf from "@tensorflow/tfjs-node";', 'import { engineInfo, useEngine } from "trencadis";'];

const PROGRAM = `
  const logs = process.argv[1];
  const pixels = tf.range(0, 24, 1, "int32").reshape([2, 4, 3]);
  const [png, jpeg] = [await tf.node.encodePng(pixels), await tf.node.encodeJpeg(pixels)];
  const tensorsBefore = tf.memory().numTensors;
  const decoded = tf.tidy(() => tf.node.decodeImage(png).add(pixels).reshape([-1]).arraySync());
  const leaked = tf.memory().numTensors - tensorsBefore;

  const model = tf.sequential({ layers: [tf.layers.dense({ units: 1, inputShape: [2], useBias: false })] });
  model.compile({ optimizer: "adam", loss: "meanSquaredError" });
  const callbacks = tf.node.tensorBoard(logs + "/fit", { histogramFreq: 1 });
  await model.fit(tf.ones([4, 2]), tf.ones([4, 1]), { epochs: 2, verbose: 0, callbacks });
  const writer = tf.node.summaryFileWriter(logs + "/own");
  writer.scalar("own_total", tf.sum(pixels.toFloat()), 3);
  writer.flush();

  const saved = await tf.node.loadSavedModel("test/fixtures/saved-model");
  const rowSums = saved.predict(tf.range(0, 6).reshape([3, 2])).add(1).arraySync();

  const engines = [engineInfo().engine];
  useEngine("tfjs-node");
  engines.push(engineInfo().engine);
  console.log(JSON.stringify({ decoded, leaked, jpeg: tf.node.decodeJpeg(jpeg).shape, rowSums, engines }));`;

test.runIf(ENGINES.includes("tfjs-node")).each([
  ["before", IMPORTS],
  ["after", IMPORTS.toReversed()],
])("tf.node works and the native engine stays active with tfjs-node imported %s Trencadis", async (order, imports) => {
  const logs = join(scratch, order);
  const args = ["--input-type=module", "-e", imports.join("\n") + PROGRAM, logs];
  const { stdout } = await promisify(execFile)(process.execPath, args, { cwd: ROOT });
  expect(JSON.parse(stdout)).toEqual({
    decoded: Array.from({ length: 24 }, (_, i) => 2 * i),
    leaked: 0,
    jpeg: [2, 4, 3],
    rowSums: [2, 6, 10],
    engines: ["native", "tfjs-node"],
  });
  const events = (folder) => readFileSync(join(logs, folder, readdirSync(join(logs, folder))[0]), "latin1");
  expect(events("fit/train")).toMatch(/epoch_loss[^]*kernel/);
  expect(events("own")).toContain("own_total");
});
