/** Puts a table's preparation into the graph, so that an application gives one raw number for each column. */
import type { Column, InputsOf } from "../../data/signature.js";
import { periodsOf } from "../../data/table-inputs.js";
import type { GraphBuilder } from "./builder.js";
import { BATCH } from "./sizes.js";

export const TABLE_INPUT = "features";

/** A value this many deviations from zero keeps fewer than four digits of its variation in float32. */
const MAX_OFFSET = 1000;

const needsFloat64 = (column: Column, standardize: boolean): boolean =>
  column.kind === "date"
    ? column.hasTime
    : column.kind === "number" && standardize && Math.abs(column.mean) > MAX_OFFSET * column.std;

/** The same values as `encodeTable` gives for the column. */
function encode(graph: GraphBuilder, cell: string, column: Column, standardize: boolean): string[] {
  const double = (value: number) => graph.constant([value], "float64", []);
  const single = (value: string) => graph.cast(value, "float32");
  if (column.kind === "category") {
    return [single(graph.op("Equal", [single(cell), graph.constant([...column.categories.keys()], "float32")]))];
  }
  const isEmpty = graph.op("IsNaN", [single(cell)]);
  const orIfEmpty = (value: string, fallback: number) => graph.op("Where", [isEmpty, graph.float(fallback), value]);
  const { mean, std } = standardize || column.kind === "date" ? column : { mean: 0, std: 1 };
  const scaled = single(graph.op("Div", [graph.op("Sub", [cell, double(mean)]), double(std)]));
  const waves = periodsOf(column).flatMap((period) => {
    const phase = single(graph.op("Mod", [cell, double(period)], { fmod: 1 }));
    const angle = graph.op("Mul", [phase, graph.float((2 * Math.PI) / period)]);
    return ["Sin", "Cos"].map((wave) => orIfEmpty(graph.op(wave, [angle]), 0));
  });
  return [orIfEmpty(scaled, (column.mean - mean) / std), ...waves, ...(column.flagsEmpty ? [single(isEmpty)] : [])];
}

/** Adds the input [batch, columns], and returns what the model takes. */
export function addTableInput(graph: GraphBuilder, { columns, standardize }: InputsOf<"table">): string {
  const type = columns.some((column) => needsFloat64(column, standardize)) ? "float64" : "float32";
  const rows = graph.cast(graph.input(TABLE_INPUT, type, [BATCH, columns.length]), "float64");
  const parts = columns.flatMap((column, at) => encode(graph, graph.slice(rows, 1, at, at + 1), column, standardize));
  return graph.op("Concat", parts, { axis: 1 });
}
