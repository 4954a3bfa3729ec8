import { MAX_SERIES } from "./chart.js";
import { Markup, markup } from "./markup.js";

const STYLE = `
:root { color-scheme: light dark; --page: #fff; --ink: #1c2128; --soft: #59626d; --rule: #dde1e6; --panel: #f4f6f8;
  --alarm: #b3261e; --heat0: #e8f1f5; --heat1: #fbf0cf; --heat2: #fbd58a; --heat3: #f08a5d; --heat4: #a8231b;
  --right1: #e8f1f5; --right2: #d3e8f5; --right3: #b0d6f0; --right4: #82bde8;
  --run0: #0b6fc2; --run1: #e07b00; --run2: #008566; --run3: #c2358f; --run4: #59626d; --run5: #7a4fd1; --run6: #8f8200;
  --run7: #00a6c7; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171c; --ink: #e6e9ed; --soft: #9ba5b1; --rule: #313842; --panel: #1d222a;
    --alarm: #ff9087; --heat0: #1e2b35; --heat1: #423c24; --heat2: #755518; --heat3: #ad4319; --heat4: #d92632;
    --right1: #1e2b35; --right2: #1d3a52; --right3: #1b4b73; --right4: #175e99;
    --run0: #58aef5; --run1: #ff9a4d; --run2: #3ecf9f; --run3: #f27cc3; --run4: #aab3be; --run5: #b195f5; --run6: #d9cb3d;
    --run7: #66e5f5; }
}
body { margin: 0 auto; padding: 24px 16px 48px; max-width: 1100px; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { font-size: 24px; line-height: 1.25; margin: 0 0 4px; }
h2 { font-size: 18px; margin: 32px 0 8px; }
h3 { font-size: 15px; margin: 20px 0 4px; }
summary { cursor: pointer; margin: 8px 0; }
p, ul { margin: 8px 0; }
code, pre, .heat tbody th { font: 13px/1.45 ui-monospace, monospace; }
pre { background: var(--panel); padding: 12px; border-radius: 6px; overflow-x: auto; }
.note { color: var(--soft); font-size: 13px; }
.notice { border-left: 3px solid var(--alarm); background: var(--panel); padding: 8px 12px; }
.scroll { overflow-x: auto; }
table { border-collapse: separate; border-spacing: 0; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 6px 10px; text-align: right; white-space: nowrap; }
thead th { color: var(--soft); font-size: 13px; font-weight: 500; }
tr > :first-child { text-align: left; padding-left: 0; position: sticky; left: 0; background: var(--page); }
.results { margin-top: 16px; max-width: 640px; }
.results thead th { color: var(--ink); font-weight: 700; }
.results tbody th { color: var(--soft); font-weight: 400; }
.results th, .results td { padding-block: 4px; }
.results tr > * { border-bottom: 1px solid var(--rule); }
${Array.from({ length: MAX_SERIES }, (_, style) => `.run${style} { --run: var(--run${style}); }`).join("\n")}
.key { display: inline-block; width: 18px; margin-right: 6px; vertical-align: middle; border-top: 3px solid var(--run); }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; font-size: 13px; color: var(--soft); }
.legend i { display: inline-block; width: 14px; height: 14px; margin-right: 6px; vertical-align: -2px; }
.charts { display: grid; gap: 16px; grid-template-columns: repeat(auto-fit, minmax(min(300px, 100%), 1fr)); }
figure { margin: 0; max-width: 540px; }
figcaption { font-size: 14px; font-weight: 600; }
svg text { fill: var(--soft); font-size: 11px; }
svg line { stroke: var(--rule); }
svg polyline, svg path { fill: none; stroke: var(--run); stroke-width: 1.75; stroke-linejoin: round; }
svg .cross { stroke-width: 2.5; }
svg circle { fill: var(--run); }
.heat th, .heat td { padding: 2px 6px; font-size: 13px; text-align: center; border: solid var(--page); border-width: 0 2px 2px 0; }
.heat tr > :first-child { text-align: left; padding-left: 0; }
.heat tbody th { white-space: normal; min-width: 130px; }
.heat .suspect { color: var(--alarm); font-weight: 700; }
.heat .history { padding: 0 0 0 10px; width: 26%; min-width: 160px; }
.history div { display: flex; gap: 1px; }
.history i { flex: 1; height: 22px; }
.ends { display: flex; justify-content: space-between; padding-left: 4px; }
.heat0 { background: var(--heat0); }
.heat1 { background: var(--heat1); }
.heat2 { background: var(--heat2); }
.heat3 { background: var(--heat3); font-weight: 700; }
.heat4 { background: var(--heat4); font-weight: 700; color: #fff; }
.results.by-run { width: auto; min-width: min(320px, 100%); max-width: none; }
.settings td, .mistakes tbody th { white-space: normal; overflow-wrap: anywhere; min-width: 100px; }
.halves { display: flex; flex-wrap: wrap; gap: 0 40px; }
.halves section { min-width: min(320px, 100%); max-width: 100%; }
.halves .results, .results.mistakes { margin-top: 0; }
.results.mistakes { max-width: none; }
.mistakes tbody th { color: var(--ink); position: static; min-width: 160px; unicode-bidi: plaintext; }
.matrix { width: auto; }
.matrix td { min-width: 28px; height: 24px; }
.matrix tbody th { min-width: 0; max-width: 200px; font-family: inherit; }
.matrix thead th { vertical-align: bottom; }
.tight thead span { writing-mode: vertical-rl; rotate: 180deg; max-height: 160px; overflow: hidden; text-overflow: ellipsis; }
.matrix .none { color: var(--soft); background: var(--panel); }
${[1, 2, 3, 4].map((shade) => `.right${shade} { background: var(--right${shade}); }`).join("\n")}
@media (max-width: 600px) {
  .results th, .results td { padding: 4px 0 4px 6px; font-size: 13px; }
  .results .key { width: 10px; margin-right: 3px; }
  pre, .heat tbody th { font-size: 11px; }
  .heat thead th, .heat td { padding: 2px 4px; font-size: 12px; }
}
@media print { * { print-color-adjust: exact; } }
`;

/** One HTML file, with no script and nothing to fetch. */
export function htmlPage(title: string, body: Markup): string {
  return markup`<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>${title}</title><style>${new Markup(STYLE)}</style></head>
<body><main><h1>${title}</h1>
${body}
</main></body></html>
`.source;
}
