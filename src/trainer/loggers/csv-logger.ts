import { existsSync } from "node:fs";
import { join } from "node:path";
import { parse } from "csv-parse/sync";
import { z } from "zod";
import { readTextFile, writeFileAtomic } from "../../io/index.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { LogFile } from "./log-file.js";
import { Logger, type LoggerContext } from "./logger.js";

const quoted = (cell: string) => (/[",;\r\n\t]/.test(cell) ? `"${cell.replaceAll('"', '""')}"` : cell);
const csvLine = (cells: string[]) => `${cells.map(quoted).join(",")}\n`;

/** A spreadsheet would run a heading that starts like a formula. */
const headingFor = (name: string) => name.replace(/\r\n?/g, "\n").replace(/^(?=\s*[=+\-@]|\t)/, "'");

/** The heading and the rows. A last line without its newline was cut off by a kill, and is left out. */
function readTable(text: string): string[][] {
  return parse(text.slice(0, text.lastIndexOf("\n") + 1), { relax_column_count: true, skip_empty_lines: true });
}

/** Copies a log to a free name beside it, before rows are removed from it. */
function keepCopy(path: string, text: string): string {
  for (let number = 1; ; number++) {
    const copy = `${path.replace(/\.csv$/, "")}.old-${number}.csv`;
    if (existsSync(copy)) continue;
    writeFileAtomic(copy, text);
    return copy;
  }
}

/** Writes one row for each call, with a `step` column and a column for every metric seen so far. */
export class CSVLogger extends Logger {
  static readonly options = z.strictObject({
    fileName: z.string().min(1).default("metrics.csv").describe("Name of the file in the run's folder."),
  });

  private readonly fileName: string;
  private file?: LogFile;
  private headings: string[] = [];

  constructor(options?: z.input<typeof CSVLogger.options>) {
    super();
    this.fileName = parseOptions("CSVLogger", CSVLogger.options, options).fileName;
  }

  override setup({ logDir, resumedAtStep = Infinity }: LoggerContext): void {
    this.close();
    this.file = new LogFile(join(logDir, this.fileName));
    this.headings = [];
    if (existsSync(this.file.path)) this.continueFile(this.file, resumedAtStep);
  }

  logMetrics(metrics: Readonly<Record<string, number>>, step: number): void {
    if (!this.file) throw new UsageError("Call setup() on CSVLogger before logging to it.");
    const cells = new Map([["step", String(step)]]);
    for (const [name, value] of Object.entries(metrics)) {
      cells.set(name === "step" && value !== step ? "logged_step" : headingFor(name), String(value));
    }
    const headings = new Set([...this.headings, ...cells.keys()]);
    if (headings.size > this.headings.length) {
      const hasRows = this.headings.length > 0 && existsSync(this.file.path);
      this.rewrite(this.file, [...headings], hasRows ? readTable(readTextFile(this.file.path)).slice(1) : []);
    }
    this.file.append(csvLine(this.headings.map((heading) => cells.get(heading) ?? "")));
  }

  override flush(): void {
    this.file?.flush();
  }

  override close(): void {
    this.file?.close();
  }

  private continueFile(file: LogFile, lastStep: number): void {
    const text = readTextFile(file.path);
    const [headings, ...rows] = /^step[,\n]/.test(text) ? readTable(text) : [];
    if (headings === undefined) {
      if (text !== "")
        warnOnce(`${file.path} is not a log that can be continued. It is now ${keepCopy(file.path, text)}.`);
      this.rewrite(file, ["step"], []);
      return;
    }
    const kept = rows.filter(([step]) => Number(step) <= lastStep);
    if (kept.length < rows.length) keepCopy(file.path, text);
    this.rewrite(file, headings, kept);
  }

  private rewrite(file: LogFile, headings: string[], rows: string[][]): void {
    file.close();
    const padded = rows.map((row) => headings.map((_, column) => row[column] ?? ""));
    writeFileAtomic(file.path, [headings, ...padded].map(csvLine).join(""));
    this.headings = headings;
  }
}
