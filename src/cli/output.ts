import { statSync } from "node:fs";
import { dirname } from "node:path";
import { UsageError } from "../support/errors.js";

/** What a command found: fields for `--json`, and the same for people. */
export interface Report {
  fields: object;
  text: string;
}

export function formatRows(rows: Record<string, unknown>): string {
  const width = Math.max(0, ...Object.keys(rows).map((name) => name.length));
  const show = (value: unknown) =>
    typeof value === "number" && !Number.isInteger(value) ? Number(value.toPrecision(5)) : value;
  return Object.entries(rows)
    .filter(([, value]) => value !== undefined && value !== null)
    .map(([name, value]) => `${name.padEnd(width)}  ${show(value)}`)
    .join("\n");
}

/** Refuses an `--output` that cannot be a file. */
export function checkOutput(path: string, example: string): void {
  const isFolder = (candidate: string) => statSync(candidate, { throwIfNoEntry: false })?.isDirectory();
  if (isFolder(path)) throw new UsageError(`--output ${path} is a folder. Name a file, such as ${example}.`);
  if (!isFolder(dirname(path))) throw new UsageError(`--output ${path}: there is no folder ${dirname(path)}.`);
}

/** Runs a command and prints its report. Under `--json`, whatever else is printed goes to standard error. */
export async function printReport(asJson: boolean | undefined, run: () => Report | Promise<Report>): Promise<void> {
  const { write } = process.stdout;
  if (asJson) process.stdout.write = process.stderr.write.bind(process.stderr);
  let report: Report;
  try {
    report = await run();
  } finally {
    process.stdout.write = write;
  }
  const output = asJson ? JSON.stringify(report.fields) : report.text.trimEnd();
  if (output !== "") process.stdout.write(`${output}\n`);
}
