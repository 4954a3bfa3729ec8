import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { scalarsRecord, sessionStartRecord, versionRecord } from "./event-records.js";
import { LogFile } from "./log-file.js";
import { Logger, type LoggerContext } from "./logger.js";

const PREFIX = "events.out.tfevents.";

/** Writes scalars to an event file. It needs neither TensorFlow nor Python. */
export class TensorBoardLogger extends Logger {
  static readonly options = z.strictObject({
    subDir: z.string().default("").describe("Folder for the event files, inside the run's folder."),
  });

  private readonly subDir: string;
  private file?: LogFile;

  constructor(options?: z.input<typeof TensorBoardLogger.options>) {
    super();
    this.subDir = parseOptions("TensorBoardLogger", TensorBoardLogger.options, options).subDir;
  }

  override setup({ logDir, resumedAtStep }: LoggerContext): void {
    this.close();
    const folder = join(logDir, this.subDir);
    const earlierFiles = existsSync(folder) ? readdirSync(folder).filter((name) => name.startsWith(PREFIX)).length : 0;
    // TensorBoard reads files in the order of their names, and several can start in one second.
    const serial = String(earlierFiles).padStart(6, "0");
    this.file = new LogFile(join(folder, `${PREFIX}${Math.floor(Date.now() / 1000)}.${serial}.${process.pid}`));
    this.file.append(versionRecord());
    // TensorBoard takes only a run's second session as a restart, so the first must be announced too.
    if (resumedAtStep !== undefined) this.file.append(sessionStartRecord(resumedAtStep + 1));
    else if (earlierFiles === 0) this.file.append(sessionStartRecord(0));
  }

  logMetrics(metrics: Readonly<Record<string, number>>, step: number): void {
    if (!this.file) throw new UsageError("Call setup() on TensorBoardLogger before logging to it.");
    if (!Number.isSafeInteger(step) || step < 0) {
      throw new UsageError(`TensorBoardLogger: the step is ${step}. It must be a whole number from 0 up.`);
    }
    this.file.append(scalarsRecord(metrics, step));
  }

  override flush(): void {
    this.file?.flush();
  }

  override close(): void {
    this.file?.close();
  }
}
