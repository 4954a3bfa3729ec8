import * as tf from "@tensorflow/tfjs";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { finalizeCalibration, nn, prepare } from "trencadis";
import { afterEach, vi } from "vitest";
import { scratchFolder } from "../io/scratch.js";

afterEach(() => {
  vi.unstubAllEnvs();
  vi.restoreAllMocks();
});

export const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url));
export const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

/** A config whose files go to a fresh folder, and the path of one of them. */
export function freshConfig(keys) {
  const folder = scratchFolder();
  const file = (ending = "") => join(folder, `m_hooks_maxabs${ending}.json`);
  return { folder, file, config: { dump_stats_path: join(folder, "m"), ...keys } };
}

export const linear = (rows, bias) =>
  new nn.Linear(rows[0].length, rows.length, {
    weight: tf.tidy(() => tf.variable(tf.tensor(rows))),
    bias: bias && tf.tidy(() => tf.variable(tf.tensor(bias))),
  });

export const modelOf = (parts) => Object.assign(new nn.Module(), parts);

/** The worked layer: with maxabs_hw on Gaudi2, X becomes [1.25, -7.5] and the weight [7.5, 1.625] / 16. */
export const oneLayer = (weight = [[0.4765625, 0.1]]) => modelOf({ fc: linear(weight) });
export const X = [[1.3, -7.46875]];
export const output = (model, x = X) => tf.tidy(() => model.fc.forward(tf.tensor(x)).dataSync()[0]);

export function measure(model, config, run = output) {
  run(prepare(model, config));
  return finalizeCalibration(model);
}

export function captured(method) {
  const lines = [];
  vi.spyOn(console, method).mockImplementation((line) => lines.push(line));
  return lines;
}
