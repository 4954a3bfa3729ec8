const GAP = "  ";
const BAR_WIDTH = { least: 6, most: 24 };

export interface Field {
  text: string;
  /** Where the line is too long, fields with a higher number go first. */
  dropOrder?: number;
}

export const joinFields = (fields: Field[]): string => fields.map(({ text }) => text).join(GAP);

/** Fits the fields in `width` columns, with a bar in front if the share done is known and there is room. */
export function progressLine(fields: Field[], share: number | undefined, width: number): string {
  const room = share === undefined ? width : width - BAR_WIDTH.least - GAP.length;
  let shown = fields;
  const optional = fields.filter(({ dropOrder }) => dropOrder).sort((a, b) => a.dropOrder! - b.dropOrder!);
  while (joinFields(shown).length > room && optional.length > 0) {
    const dropped = optional.pop();
    shown = shown.filter((field) => field !== dropped);
  }
  const text = joinFields(shown);
  const spare = width - text.length - GAP.length;
  if (share === undefined || spare < BAR_WIDTH.least) return text;
  // In whole multiples, so that the bar keeps its length while the numbers change theirs.
  const cells = Math.min(BAR_WIDTH.most, spare - (spare % BAR_WIDTH.least));
  return "█".repeat(Math.floor(Math.min(share, 1) * cells)).padEnd(cells, "░") + GAP + text;
}
