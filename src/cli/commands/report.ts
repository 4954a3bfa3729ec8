import { resolve } from "node:path";
import type { Command } from "commander";
import { writeFileAtomic } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import { checkOutput, formatRows, printReport, type Report } from "../output.js";
import { metricsOf, renderReport } from "../report/page.js";
import { differingSettings, readRuns } from "../report/read-runs.js";

function report(paths: string[], output: string): Report {
  const page = resolve(output);
  checkOutput(page, "report.html");
  // A slip such as --output runs/version_0/metrics.csv must not replace what the report is made of.
  if (!/\.html?$/i.test(page)) throw new UsageError(`--output ${output} must end in .html.`);
  const runs = readRuns(paths.length > 0 ? paths : ["runs"]);
  writeFileAtomic(page, renderReport(runs));
  const summaries = runs.map((run) => ({
    name: run.name,
    folder: run.folder,
    global_step: run.steps,
    metrics: Object.fromEntries(metricsOf([run]).map((name) => [name, run.curves.get(name)?.at(-1)?.[1]])),
  }));
  const differing = differingSettings(runs).map(([key, values]) => [key, values.map((value) => value ?? null)]);
  return {
    fields: { page, runs: summaries, differing_settings: Object.fromEntries(differing) },
    text: formatRows({ runs: runs.map(({ name }) => name).join(", "), page }),
  };
}

export function addReport(program: Command): void {
  program
    .command("report")
    .description("Write one page with the curves, settings and class scores of runs")
    .argument("[runs...]", "Runs' folders, or folders of runs (default: runs)")
    .option("--output <file>", "Where to write the page", "report.html")
    .option("--json", "Print one JSON object")
    .action((paths: string[], flags: { output: string; json?: boolean }) =>
      printReport(flags.json, () => report(paths, flags.output)),
    );
}
