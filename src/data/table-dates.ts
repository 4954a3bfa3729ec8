import { UsageError } from "../support/errors.js";
import type { DateOrder } from "./signature.js";
import { describeCell, type Table } from "./table.js";

export const DAY_MS = 86_400_000;

const MONTHS = "january february march april may june july august september october november december".split(" ");
const TIME = /[T\s]\s*(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m)?\s*(?:Z|UTC|GMT|([+-]\d\d):?(\d\d)?)?$/i;
const WEEKDAY = /^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+/i;
const PARTS =
  /^([a-z]{3,9}|\d{1,4})(?:st|nd|rd|th)?([-/.\s])\s?([a-z]{3,9}|\d{1,2})(?:st|nd|rd|th)?[-/.,\s]\s?(\d{1,4}),?$/i;
const LONGEST_DATE = 64;

const monthNumber = (part: string) =>
  /^\d/.test(part) ? Number(part) : MONTHS.findIndex((month) => month.startsWith(part.toLowerCase())) + 1;

function daysAt(year: string, month: string, day: string): number {
  if (!/^(\d\d){1,2}$/.test(year) || !/^\d\d?$/.test(day)) return NaN;
  // Two digits mean 1969 to 2068, as in POSIX.
  const fullYear = year.length === 4 ? +year : +year + (+year < 69 ? 2000 : 1900);
  const date = new Date(Date.UTC(fullYear, monthNumber(month) - 1, +day));
  return date.getUTCMonth() + 1 === monthNumber(month) ? date.getTime() / DAY_MS : NaN;
}

function shareOfDay([, hour, minute, second = "0", half, zoneHours = "0", zoneMinutes = "0"]: RegExpExecArray): number {
  if (+hour > 24 || +minute > 59) return NaN;
  const hours = half ? (+hour % 12) + (/p/i.test(half) ? 12 : 0) : +hour;
  const zone = +zoneHours + (zoneHours.startsWith("-") ? -zoneMinutes : +zoneMinutes) / 60;
  return (hours - zone + +minute / 60 + +second / 3600) / 24;
}

/** Days since 1970, or NaN where the cell is not a date. A time without a zone is taken as UTC. */
export function parseDate(cell: string, order: DateOrder): number {
  if (cell.length > LONGEST_DATE) return NaN;
  const time = TIME.exec(cell);
  const [, first, separator, second, third] = PARTS.exec(cell.slice(0, time?.index).trim().replace(WEEKDAY, "")) ?? [];
  if (first === undefined) return NaN;
  const offset = time ? shareOfDay(time) : 0;
  if (/^\d{4}$/.test(first)) return daysAt(first, second, third) + offset;
  // Those who write 01.02.2024 put the day first.
  const isMonthFirst = /^\D/.test(first) || (/^\d/.test(second) && order === "mdy" && separator !== ".");
  return (isMonthFirst ? daysAt(third, first, second) : daysAt(third, second, first)) + offset;
}

export const looksLikeDate = (cell: string): boolean =>
  !Number.isNaN(parseDate(cell, "dmy")) || !Number.isNaN(parseDate(cell, "mdy"));

/** The order that some cell proves, as 13/02/2024 does, or else `fallback`. Null if no cell depends on it. */
export function detectDateOrder(table: Table, column: number, fallback: DateOrder | null): DateOrder | null {
  const seen: Partial<Record<DateOrder | "doubt", string>> = {};
  for (const row of table.rows) {
    if (!/^\d\d?\D/.test(row.cells[column])) continue;
    const [dmy, mdy] = [parseDate(row.cells[column], "dmy"), parseDate(row.cells[column], "mdy")];
    if (Object.is(dmy, mdy)) continue;
    seen[Number.isNaN(mdy) ? "dmy" : Number.isNaN(dmy) ? "mdy" : "doubt"] ??= describeCell(table, row, column);
  }
  if (seen.dmy && seen.mdy) {
    throw new UsageError(`Days and months change places: ${seen.dmy}, but ${seen.mdy}. Use one order throughout.`);
  }
  if (seen.dmy || seen.mdy) return seen.dmy ? "dmy" : "mdy";
  if (!seen.doubt || fallback) return fallback;
  throw new UsageError(`${seen.doubt}, where the day or the month could come first. Set dateOrder to "dmy" or "mdy".`);
}
