import type { Command } from "commander";
import { unifyMeasurements } from "../../quantization/index.js";
import { printReport } from "../output.js";

interface UnifyFlags {
  groups: string[];
  measurements: string;
  out: string;
  json?: boolean;
}

export function addUnify(program: Command): void {
  program
    .command("unify")
    .description("Merge the FP8 measurements of several ranks, to run on fewer")
    .requiredOption("-g, --groups <ranks...>", "The ranks that become each new rank: 01 23, or past rank 9, 0-7 8-15")
    .requiredOption("-m, --measurements <folder>", "The folder with each rank's measurements")
    .option("-o, --out <folder>", "Where the merged files go", ".")
    .option("--json", "Print one JSON object")
    .action(({ groups, measurements, out, json }: UnifyFlags) =>
      printReport(json, () => {
        const files = unifyMeasurements({ groups, input: measurements, output: out });
        return { fields: { files }, text: files.join("\n") };
      }),
    );
}
