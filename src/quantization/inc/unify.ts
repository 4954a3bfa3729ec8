/** Merges the measurements of several ranks, to run the model on fewer. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { UsageError } from "../../support/errors.js";
import { listMeasurements, moduleListPath, rankSuffix, type MeasurementName } from "./file-names.js";
import { readMeasurements, readModuleList, writeJson, writeMeasurements, type Measurement } from "./stats-files.js";

/** "01" is ranks 0 and 1, as in Intel's script. Commas and ranges reach past rank 9: "8,9,10" or "8-11". */
function parseGroup(group: string): number[] {
  if (/^\d+$/.test(group)) return [...group].map(Number);
  return group
    .replace(/,$/, "")
    .split(",")
    .flatMap((part) => {
      const [, first, last = first] = /^\s*(\d{1,5})(?:-(\d{1,5}))?\s*$/.exec(part) ?? [];
      const length = Number(last) - Number(first) + 1;
      if (length > 0) return Array.from({ length }, (_, i) => Number(first) + i);
      throw new UsageError(`"${group}" is not a group of ranks. Write it as 0123, 0,1,2,3 or 0-3.`);
    });
}

function checkGroups(groups: number[][]): number {
  const ranks = groups.flat().sort((a, b) => a - b);
  const wrong = ranks.findIndex((rank, i) => rank !== i);
  if (groups.length === 0 || groups.some((group) => group.length === 0)) throw new UsageError("A group needs a rank.");
  if (wrong < 0) return ranks.length;
  const fault = ranks[wrong] === ranks[wrong - 1] ? `rank ${ranks[wrong]} twice` : `no rank ${wrong}`;
  throw new UsageError(
    `The groups name ${fault}. Put every rank in exactly one group. Each digit is a rank, so past 9 write 8-11, 10,11 or 10,.`,
  );
}

function mergeNode(name: string, path: string, a: Measurement, b: Measurement): Measurement {
  const layout = ({ inputs, outputs, weight }: Measurement) =>
    JSON.stringify([inputs, outputs, [weight]].map((tensors) => tensors.map((values) => values?.length)));
  if (layout(a) !== layout(b)) {
    throw new UsageError(
      `"${name}" has other tensors or channels in ${path} than on the ranks before it. Measure again.`,
    );
  }
  const larger = (left: number[], right: number[]) => left.map((value, i) => Math.max(value, right[i]));
  return {
    inputs: a.inputs.map((values, i) => larger(values, b.inputs[i])),
    outputs: a.outputs.map((values, i) => larger(values, b.outputs[i])),
    weight: a.weight && larger(a.weight, b.weight as number[]),
  };
}

function mergeFiles(paths: string[]): { nodes: Map<string, Measurement>; modules: string[] } {
  const nodes = new Map<string, Measurement>();
  for (const path of paths) {
    for (const [name, node] of readMeasurements(path).nodes) {
      const earlier = nodes.get(name);
      nodes.set(name, earlier ? mergeNode(name, path, earlier, node) : node);
    }
  }
  const lists = paths.map((path) => moduleListPath(path.slice(0, -".json".length))).filter(existsSync);
  return { nodes, modules: [...new Set([...lists.flatMap(readModuleList), ...nodes.keys()])] };
}

function findFiles(folder: string, size: number): MeasurementName[] {
  const all = listMeasurements(folder);
  const files = all.filter((file) => file.size === size);
  if (files.length > 0) return files;
  const sizes = [...new Set(all.map((file) => file.size))].join(" or ");
  const held = sizes
    ? `measurements from ${sizes}. Put every rank in a group`
    : "no measurement files. Check the folder";
  throw new UsageError(`The groups name ${size} ranks, but ${folder} has ${held}.`);
}

export interface UnifyOptions {
  /** The ranks that become each new rank: `[[0, 1], [2, 3]]`, or `["01", "23"]`. */
  groups: (string | number[])[];
  input: string;
  output: string;
}

/** Takes each group's element-wise maximum. Returns the JSON files written; each has a .npz beside it. */
export function unifyMeasurements({ groups: given, input, output }: UnifyOptions): string[] {
  const groups = given.map((group) => (typeof group === "string" ? parseGroup(group) : group));
  const size = checkGroups(groups);
  if (groups.length === size && resolve(input) === resolve(output)) {
    throw new UsageError(`That would overwrite the measurements in ${input}. Choose another output folder.`);
  }
  const files = findFiles(input, size);
  // Everything is read before anything is written, so that a bad file leaves no half of a result.
  const merged = [...new Set(files.map((file) => file.stem))].flatMap((stem) =>
    groups.map((group, rank) => ({
      base: join(output, stem + rankSuffix({ rank, size: groups.length })),
      localRank: groups.length > 1 ? rank : -1,
      ...mergeFiles(group.map((old) => join(input, `${stem}${rankSuffix({ rank: old, size })}.json`))),
    })),
  );
  return merged.map(({ base, localRank, nodes, modules }) => {
    writeMeasurements(base, { localRank, nodes, origin: { world_size: groups.length } });
    writeJson(moduleListPath(base), modules);
    return `${base}.json`;
  });
}
