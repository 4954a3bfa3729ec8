import * as tf from "@tensorflow/tfjs";
import { InvalidArgumentError, type Command } from "commander";
import { engineInfo, toStorage, type Storage } from "../../backend/index.js";
import { autocast } from "../../precision/index.js";
import type { Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import type { Recipe } from "../recipe/recipe.js";
import { formatTable } from "../table.js";
import { describeShape, findShapes, flopsOf, type ShapeGroup } from "./shapes.js";

/** How each precision stores its operands, and what it multiplies them in. */
const FORMATS = {
  "32-true": { storage: "float32" },
  "bf16-mixed": { storage: "bfloat16", dtype: "bfloat16" },
  "16-mixed": { storage: "float16", dtype: "float16" },
  fp8: { storage: "float8_e4m3", dtype: "bfloat16" },
} as const;

type Format = { storage: Storage; dtype?: "bfloat16" | "float16" };

const MIN_RUNS = 3;
const MAX_SECONDS = 60;

/** Two operands with values that no kernel can skip. */
function operandsOf({ batch, m, k, n }: ShapeGroup): tf.Tensor[] {
  const wave = (shape: number[]) =>
    tf.tensor(
      new Float32Array(tf.util.sizeFromShape(shape)).map((_, i) => ((i * 37) % 101) / 50.5 - 1),
      shape,
    );
  return [wave([batch, m, k]), wave([batch, k, n])];
}

/** The median milliseconds of one product. */
function timeProduct(operands: tf.Tensor[], { storage, dtype }: Format, seconds: number): number {
  const [a, b] = operands.map((operand) => toStorage(operand, storage));
  const times: number[] = [];
  autocast({ enabled: dtype !== undefined, dtype, lowerList: ["matmul"] }, () => {
    tf.matMul(a, b).dispose();
    for (const end = performance.now() + 1000 * seconds; times.length < MIN_RUNS || performance.now() < end;) {
      const start = performance.now();
      tf.matMul(a, b).dispose();
      times.push(performance.now() - start);
    }
  });
  tf.dispose([a, b]);
  return times.sort((x, y) => x - y)[times.length >> 1];
}

const byPrecision = <T>(make: (precision: string, format: Format) => T): Record<string, T> =>
  Object.fromEntries(Object.entries(FORMATS).map(([precision, format]) => [precision, make(precision, format)]));

async function bench(recipe: Recipe, { seconds }: { seconds: number }): Promise<Report> {
  const timed = (await findShapes(recipe)).map((group) => {
    const operands = operandsOf(group);
    const ms = byPrecision((_, format) => timeProduct(operands, format, seconds));
    tf.dispose(operands);
    return { ...group, ms, gflops: byPrecision((precision) => flopsOf(group) / ms[precision] / 1e6) };
  });
  const totals = byPrecision((precision) => timed.reduce((sum, { count, ms }) => sum + count * ms[precision], 0));
  const rows = timed.map((group) => ({
    ...describeShape(group),
    ...byPrecision((precision) => `${group.ms[precision].toFixed(3)} (${group.gflops[precision].toFixed(0)})`),
  }));
  const all = { op: "all calls", ...byPrecision((precision) => totals[precision].toFixed(3)) };
  const { engine, isa, threads } = engineInfo();
  const machine = engine === "native" ? `${isa} path, threads: ${threads}` : `${engine} engine`;
  const heading = `Milliseconds for one call (GFLOP/s) on this CPU (${machine}), with operands already in each format.`;
  return {
    fields: { engine, isa, threads, shapes: timed, total_ms: totals },
    text: `${heading}\n\n${formatTable([...rows, all])}`,
  };
}

function parseSeconds(text: string): number {
  if (text.trim() !== "" && Number(text) >= 0 && Number(text) <= MAX_SECONDS) return Number(text);
  throw new InvalidArgumentError(`Give a number from 0 to ${MAX_SECONDS}.`);
}

export function addBench(program: Command): void {
  addRecipeCommand(program, "bench", "Time the matmul shapes of a recipe in each precision", bench).option(
    "--seconds <number>",
    "How long to time each shape in each precision",
    parseSeconds,
    0.1,
  );
}
