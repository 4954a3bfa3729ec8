import { UsageError } from "../support/errors.js";
import { describeCell, type Table } from "./table.js";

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

/** NaN where the cell is not a number. */
export function parseNumber(cell: string, decimal: DecimalMark): number {
  if (/^-?\d+$/.test(cell)) return Number(cell);
  if (!PATTERNS[decimal].test(cell)) return BOOLEANS.get(cell.toLowerCase()) ?? NaN;
  const ungrouped = cell.replace(decimal === "." ? /[,\s'’]/g : /[.\s'’]/g, "");
  return Number(ungrouped.replace(",", ".").replace("−", "-"));
}

export const looksNumeric = (cell: string): boolean => PATTERNS["."].test(cell) || PATTERNS[","].test(cell);

/** The mark that some cell proves, as "1,5" does and "1,234" does not. */
export function detectDecimalMark(table: Table, columns: number[]): DecimalMark {
  const proof: Partial<Record<DecimalMark, string>> = {};
  const doubt: Partial<Record<DecimalMark, string>> = {};
  for (const row of table.rows) {
    for (const column of columns) {
      const cell = row.cells[column];
      if (!/[.,]/.test(cell) || typeof row.values?.[column] === "number") continue;
      const [fitsPoint, fitsComma] = [PATTERNS["."].test(cell), PATTERNS[","].test(cell)];
      if (fitsPoint && fitsComma) doubt[cell.includes(".") ? "." : ","] ??= describeCell(table, row, column);
      else if (fitsPoint || fitsComma) proof[fitsPoint ? "." : ","] ??= describeCell(table, row, column);
    }
  }
  if (proof["."] && proof[","]) {
    throw new UsageError(`Decimal points and commas are mixed: ${proof["."]}, but ${proof[","]}. Use one throughout.`);
  }
  if (proof["."] || proof[","]) return proof["."] ? "." : ",";
  // Where commas separate the cells, a point is a decimal point.
  const unclear = doubt[","] ?? ((table.delimiter ?? ",") === "," ? undefined : doubt["."]);
  if (unclear === undefined) return ".";
  throw new UsageError(`${unclear}, whose mark could separate decimals or thousands. Set decimal to "." or ",".`);
}

/** The columns' values, row by row. */
export function readNumbers(table: Table, columns: number[], decimal: DecimalMark, fix: string): Float64Array {
  const values = new Float64Array(table.rows.length * columns.length);
  let next = 0;
  for (const row of table.rows) {
    for (const column of columns) {
      const value = parseNumber(row.cells[column], decimal);
      if (!Number.isFinite(Math.fround(value))) {
        const expected = Number.isNaN(value) ? "is not a number" : "is too large for float32";
        throw new UsageError(`${describeCell(table, row, column)}, which ${expected}. ${fix}`);
      }
      values[next++] = value;
    }
  }
  return values;
}
