type Row = Record<string, string | number>;

/** Columns under the first row's keys. Those that hold figures are aligned to the right. */
export function formatTable(rows: Row[]): string {
  const columns = Object.keys(rows[0]).map((name) => {
    const cells = [name, ...rows.map((row) => String(row[name] ?? ""))];
    const width = cells.reduce((widest, cell) => Math.max(widest, cell.length), 0);
    const holdsFigures = cells.slice(1).every((cell) => /^(\d|$)/.test(cell));
    return cells.map((cell) => (holdsFigures ? cell.padStart(width) : cell.padEnd(width)));
  });
  const line = (index: number) => columns.map((cells) => cells[index]).join("  ");
  return columns[0].map((_, index) => line(index).trimEnd()).join("\n");
}
