// The README's bar chart: our speed against PyTorch's, for each race.
const WIDTH = 760;
const LEFT = 200;
const ROW = 34;
const BAR = 12;
const TOP = 64;
const SERIES = [
  { key: "eager", label: "against eager PyTorch", colour: "#1f6f8b" },
  { key: "compiled", label: "against torch.compile", colour: "#e08e45" },
];

const text = (x, y, content, attributes = "") => `<text x="${x}" y="${y}" ${attributes}>${content}</text>`;

/** `rows` are `{ label, eager, compiled }`, where either ratio may be absent. */
export function drawChart(rows) {
  const most = Math.ceil(Math.max(2, ...rows.flatMap((row) => SERIES.map(({ key }) => row[key] ?? 0))));
  const xOf = (ratio) => Math.round(LEFT + (ratio / most) * (WIDTH - LEFT - 50));
  const bottom = TOP + rows.length * ROW;
  const grid = Array.from({ length: most }, (_, i) => i + 1).flatMap((ratio) => [
    `<path d="M${xOf(ratio)} ${TOP - 6}V${bottom}" stroke="${ratio === 1 ? "#555" : "#ddd"}"/>`,
    text(xOf(ratio), bottom + 16, ratio === 1 ? "PyTorch" : `${ratio}×`, 'text-anchor="middle"'),
  ]);
  const legend = SERIES.flatMap(({ label, colour }, i) => [
    `<rect x="${LEFT + 190 * i}" y="34" width="${BAR}" height="${BAR}" fill="${colour}"/>`,
    text(LEFT + 190 * i + 18, 45, label),
  ]);
  const bars = rows.flatMap((row, index) => [
    text(LEFT - 10, TOP + index * ROW + 17, row.label, 'text-anchor="end"'),
    ...SERIES.flatMap(({ key, colour }, i) => {
      if (row[key] === undefined) return [];
      const y = TOP + index * ROW + i * (BAR + 1);
      return [
        `<rect x="${LEFT}" y="${y}" width="${xOf(row[key]) - LEFT}" height="${BAR}" fill="${colour}"/>`,
        text(
          xOf(row[key]) + 5,
          y + 10,
          row[key].toFixed(2),
          'font-size="11" stroke="#fff" stroke-width="3" paint-order="stroke"',
        ),
      ];
    }),
  ]);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${WIDTH}" height="${bottom + 28}" font-family="sans-serif" font-size="13" fill="#222">`,
    `<rect width="100%" height="100%" fill="#fff"/>`,
    text(LEFT, 22, "How many times as fast Trencadis is, on the same CPU", 'font-size="15" font-weight="bold"'),
    ...grid,
    ...legend,
    ...bars,
    "</svg>\n",
  ].join("\n");
}
