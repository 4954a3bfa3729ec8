/** The calibration log, which INC's and HQT's environment variables control. */
import { appendFileSync, existsSync, mkdirSync, renameSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { z } from "zod";
import { fileError } from "../../io/files.js";
import { removeFile } from "../../io/remove.js";
import { messageOf, warnOnce } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";

const LEVELS = ["trace", "debug", "info", "warning", "error", "critical"] as const;
type Level = (typeof LEVELS)[number];

const level = z.enum(["0", "1", "2", "3", "4", "5", "6"]).transform(Number).optional();
const count = z.coerce.number().int().nonnegative().optional();
const variables = z.object({
  LOG_LEVEL_INC: level,
  LOG_LEVEL_HQT: level,
  LOG_LEVEL_ALL: level,
  QUANT_VERBOSE: z.stringbool().optional(),
  ENABLE_CONSOLE: z.stringbool().optional(),
  PRINT_TIME: z.stringbool().default(true),
  HABANA_LOGS: z.string().optional(),
  INC_LOG_FILE_SIZE: count,
  INC_LOG_FILE_AMOUNT: count,
  HQT_LOG_FILE_SIZE: count,
  HQT_LOG_FILE_AMOUNT: count,
});

const DEFAULTS = { level: LEVELS.indexOf("info"), fileBytes: 10 * 2 ** 20, backups: 5 };

function readSettings() {
  const given = Object.keys(variables.shape).map((name) => [name, process.env[name]?.trim() || undefined]);
  const env = parseOptions("Environment", variables, Object.fromEntries(given));
  const asked = env.LOG_LEVEL_INC ?? env.LOG_LEVEL_HQT ?? env.LOG_LEVEL_ALL;
  const fileBytes = env.INC_LOG_FILE_SIZE ?? env.HQT_LOG_FILE_SIZE;
  const backups = env.INC_LOG_FILE_AMOUNT ?? env.HQT_LOG_FILE_AMOUNT;
  const wantsFile = [asked, env.HABANA_LOGS, fileBytes, backups].some((value) => value !== undefined);
  const rank = [process.env.ID, process.env.OMPI_COMM_WORLD_RANK].find((id) => /^\d+$/.test(id ?? "")) ?? "";
  return {
    level: asked ?? (env.QUANT_VERBOSE ? LEVELS.indexOf("debug") : DEFAULTS.level),
    toConsole: env.ENABLE_CONSOLE ?? env.QUANT_VERBOSE ?? false,
    withTime: env.PRINT_TIME,
    path: wantsFile ? join(env.HABANA_LOGS ?? join(homedir(), ".habana_logs"), rank, "inc_log.txt") : undefined,
    fileBytes: fileBytes ?? DEFAULTS.fileBytes,
    backups: backups ?? DEFAULTS.backups,
  };
}

function rotate(path: string, backups: number): void {
  const nameOf = (age: number) => (age === 0 ? path : `${path}.${age}`);
  let oldest = 0;
  while (oldest < backups && existsSync(nameOf(oldest))) oldest++;
  removeFile(nameOf(oldest));
  for (let age = oldest; age > 0; age--) renameSync(nameOf(age - 1), nameOf(age));
}

export type Log = (level: Level, message: string) => void;

/** Reads the variables now. Warnings always reach the screen, since each says that a result may be wrong. */
export function openLog(): Log {
  const { level: least, toConsole, withTime, path, fileBytes, backups } = readSettings();
  return (level, message) => {
    const isWanted = LEVELS.indexOf(level) >= least;
    const line = `${withTime ? `[${new Date().toISOString()}]` : ""}[${level.toUpperCase()}] ${message}`;
    if (isWanted && toConsole) console.error(line);
    else if (level === "warning") warnOnce(message);
    if (!isWanted || path === undefined) return;
    try {
      mkdirSync(dirname(path), { recursive: true });
      const size = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (fileBytes > 0 && size > 0 && size + Buffer.byteLength(line) >= fileBytes) rotate(path, backups);
      appendFileSync(path, `${line}\n`);
    } catch (error) {
      warnOnce(`${messageOf(fileError("write", path, error))} The calibration goes on without its log.`);
    }
  };
}
