import { UsageError } from "../support/errors.js";
import { describeCell, type Row, type Table } from "./table.js";

export type DecimalMark = "." | ",";

function numberPattern(decimal: DecimalMark, group: string): RegExp {
  const whole = `\\d+|[1-9]\\d{0,2}(?:[${group}\\s'’]\\d{3})+`;
  return new RegExp(`^[+\\-−]?(?:(?:${whole})(?:[${decimal}]\\d*)?|[${decimal}]\\d+)(?:e[+-]?\\d+)?$`, "i");
}

const PATTERNS = { ".": numberPattern(".", ","), ",": numberPattern(",", ".") };
const BOOLEANS = new Map([
  ["true", 1],
  ["false", 0],
]);

export const isMissing = (cell: string): boolean => /^(|n\/?a|#n\/a|<na>|nan|nat|null|\\n|\?)$/i.test(cell);

export const isBoolean = (cell: string): boolean => BOOLEANS.has(cell.toLowerCase());

/** The bare number in a spreadsheet's display of money: "$5", "5 €", "-$5", or "(5)" and "5-" for a negative amount. */
function withoutUnit(written: string): string {
  if (!/[\p{Sc}%)\uFF01-\uFF19]|-$/u.test(written)) return written;
  // East Asian keyboards type digits at full width.
  const cell = written.replace(/[\uFF01-\uFF19]/g, (wide) => wide.normalize("NFKC"));
  return cell.replace(/^\((.*)\)$|^(.*\d)-$/, "-$1$2").replace(/^([+\-−]?)\p{Sc}\s?|\s?[\p{Sc}%]$/u, "$1");
}

/** NaN where the cell is not a number. "15%" is 0.15, as in the spreadsheet that showed it. */
export function parseNumber(written: string, decimal: DecimalMark): number {
  if (/^-?\d+$/.test(written)) return Number(written);
  const cell = withoutUnit(written);
  if (!PATTERNS[decimal].test(cell)) return BOOLEANS.get(cell.toLowerCase()) ?? NaN;
  const ungrouped = cell.replace(decimal === "." ? /[,\s'’]/g : /[.\s'’]/g, "");
  return Number(ungrouped.replace(",", ".").replace("−", "-")) / (/[%\uFF05]/.test(written) ? 100 : 1);
}

export function looksNumeric(written: string): boolean {
  const cell = withoutUnit(written);
  return PATTERNS["."].test(cell) || PATTERNS[","].test(cell);
}

export function numberAt(row: Row, column: number, decimal: DecimalMark): number {
  const value = row.values?.[column];
  return typeof value === "number" ? value : parseNumber(row.cells[column], decimal);
}

/** The mark that some cell proves, as "1,5" does and "1,234" does not. `trained` is that of a model's training table. */
export function detectDecimalMark(table: Table, columns: number[], trained?: ","): DecimalMark {
  const proof: Partial<Record<DecimalMark, string>> = {};
  const doubt: Partial<Record<DecimalMark, string>> = {};
  for (const row of table.rows) {
    for (const column of columns) {
      if (!/[.,]/.test(row.cells[column]) || typeof row.values?.[column] === "number") continue;
      const cell = withoutUnit(row.cells[column]);
      const [fitsPoint, fitsComma] = [PATTERNS["."].test(cell), PATTERNS[","].test(cell)];
      if (fitsPoint && fitsComma) doubt[cell.includes(".") ? "." : ","] ??= describeCell(table, row, column);
      else if (fitsPoint || fitsComma) proof[fitsPoint ? "." : ","] ??= describeCell(table, row, column);
    }
  }
  if (proof["."] && proof[","]) {
    throw new UsageError(`Decimal points and commas are mixed: ${proof["."]}, but ${proof[","]}. Use one throughout.`);
  }
  if (proof["."] || proof[","]) return proof["."] ? "." : ",";
  // Where commas separate the cells, a point is a decimal point, unless the training table says otherwise.
  const suggestsPoints = (table.delimiter ?? ",") === ",";
  if (trained && !(suggestsPoints && doubt["."])) return trained;
  const unclear = doubt[","] ?? (suggestsPoints && !trained ? undefined : doubt["."]);
  if (unclear === undefined) return ".";
  throw new UsageError(`${unclear}, whose mark could separate decimals or thousands. Set decimal to "." or ",".`);
}

/** A cell that must hold a number. */
export function readNumber(table: Table, row: Row, column: number, decimal: DecimalMark, fix: string): number {
  const value = numberAt(row, column, decimal);
  if (Number.isFinite(Math.fround(value))) return value;
  const fault = Number.isNaN(value) ? "is not a number" : "is too large for float32";
  throw new UsageError(`${describeCell(table, row, column)}, which ${fault}. ${fix}`);
}
