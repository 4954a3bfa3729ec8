/** The spreadsheet that `dump_stats_xlsx_path` asks for: a row for each tensor. */
import { writeFileAtomic } from "../../io/index.js";
import { rankSuffix, type Place } from "./file-names.js";
import type { Scale } from "./numerics.js";
import type { Entry, Measurement, ModuleScales } from "./stats-files.js";

export interface WorkbookModule {
  name: string;
  type: string;
  measured?: Measurement;
  scales?: ModuleScales;
}

const COLUMNS = { Module: 60, Type: 18, Tensor: 10, "Max abs": 14, "Smallest scale": 16, "Largest scale": 16 };

function byTensor<Value>(entry: Entry<Value> | undefined): Map<string, Value> {
  const tensors = new Map<string, Value>();
  entry?.inputs.forEach((value, i) => tensors.set(`input${i}`, value));
  if (entry?.weight !== undefined) tensors.set("weight", entry.weight);
  entry?.outputs.forEach((value, i) => tensors.set(`output${i}`, value));
  return tensors;
}

function extreme(values: Scale | number[] | undefined, pick: (a: number, b: number) => number): number | null {
  return typeof values === "object" ? [...values].reduce((a, b) => pick(a, b)) : (values ?? null);
}

function rowsOf({ name, type, ...entries }: WorkbookModule) {
  const [measured, scales] = [byTensor(entries.measured), byTensor(entries.scales)];
  return [...new Set([...measured.keys(), ...scales.keys()])].map((tensor) => [
    // Typed as text, so that a name that starts with "=" is no formula.
    ...[name, type, tensor].map((value) => ({ value, type: String })),
    extreme(measured.get(tensor), Math.max),
    extreme(scales.get(tensor), Math.min),
    extreme(scales.get(tensor), Math.max),
  ]);
}

export async function writeWorkbook(path: string, place: Place, modules: WorkbookModule[]): Promise<string> {
  const target = path.replace(/(\.xlsx)?$/i, `${rankSuffix(place)}$&`);
  const { default: writeXlsxFile } = await import("write-excel-file/node");
  const header = Object.keys(COLUMNS).map((value) => ({ value, fontWeight: "bold" as const }));
  const layout = { sheet: "FP8", stickyRowsCount: 1, columns: Object.values(COLUMNS).map((width) => ({ width })) };
  writeFileAtomic(target, await writeXlsxFile([header, ...modules.flatMap(rowsOf)], layout).toBuffer());
  return target;
}
