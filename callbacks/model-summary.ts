import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { Callback, type nn, parseOptions, type Storage, storageOf, type TrainerEvent } from "../src/api.js";
import { formatBytes, formatCount } from "./format.js";

const bytesPerValue = (storage: Storage) => (storage === "float32" ? 4 : storage.startsWith("float8") ? 1 : 2);

const countValues = (parameters: tf.Variable[]) => parameters.reduce((sum, { size }) => sum + size, 0);
const countTrainable = (parameters: tf.Variable[]) => countValues(parameters.filter(({ trainable }) => trainable));

/** The first two columns are text and the rest numbers. */
function alignColumns(rows: string[][]): string[] {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  return rows.map((row) =>
    row.map((cell, at) => (at < 2 ? cell.padEnd(widths[at]) : cell.padStart(widths[at]))).join("  "),
  );
}

/** Prints the model's parts and their parameter counts as a fit starts. */
export class ModelSummary extends Callback {
  static readonly options = z.strictObject({
    maxDepth: z.int().min(-1).default(2).describe("Levels of names to show; -1 shows all, and 0 only the totals."),
  });

  private readonly maxDepth: number;

  constructor(options?: z.input<typeof ModelSummary.options>) {
    super();
    const { maxDepth } = parseOptions("ModelSummary", ModelSummary.options, options);
    this.maxDepth = maxDepth === -1 ? Infinity : maxDepth;
  }

  override onFitStart({ trainer, module }: TrainerEvent<"fitStart">): void {
    if (trainer.isGlobalZero) console.error(this.summarize(module));
  }

  /** Each parameter, tied ones too, is in exactly one row. */
  summarize(module: nn.Module): string {
    const parameters = module.parameters();
    const bytes = parameters.reduce((sum, parameter) => sum + parameter.size * bytesPerValue(storageOf(parameter)), 0);
    const totals = `${formatCount(countValues(parameters))} parameters (${formatBytes(bytes)}), ${formatCount(countTrainable(parameters))} trainable`;
    const unbuilt = module.unbuiltLayers();
    const notes =
      unbuilt.length > 0 ? [`Not counted, because they have not been built yet: ${unbuilt.join(", ")}`] : [];
    return [...(this.maxDepth > 0 ? alignColumns(this.rows(module)) : []), totals, ...notes].join("\n");
  }

  private rows(module: nn.Module): string[][] {
    const parts = new Map<string, object>([...module.namedModules(), ...module.namedLayers()]);
    const groups = new Map<string, tf.Variable[]>();
    for (const [name, parameter] of module.namedParameters()) {
      const path = name.split(".").slice(0, -1).slice(0, this.maxDepth).join(".") || name;
      groups.set(path, [...(groups.get(path) ?? []), parameter]);
    }
    const rows = [...groups].map(([path, parameters]) => [
      path,
      parts.get(path)?.constructor.name ?? "",
      formatCount(countValues(parameters)),
      formatCount(countTrainable(parameters)),
    ]);
    return [["Name", "Type", "Parameters", "Trainable"], ...rows];
  }
}
