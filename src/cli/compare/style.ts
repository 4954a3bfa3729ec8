export const STYLE = `
:root { color-scheme: light dark; --page: #fff; --ink: #1c2128; --soft: #59626d; --rule: #dde1e6; --panel: #f4f6f8;
  --alarm: #b3261e; --heat0: #e8f1f5; --heat1: #fbf0cf; --heat2: #fbd58a; --heat3: #f08a5d; --heat4: #a8231b;
  --run0: #59626d; --run1: #0b6fc2; --run2: #008566; --run3: #d55e00; }
@media (prefers-color-scheme: dark) {
  :root { --page: #14171c; --ink: #e6e9ed; --soft: #9ba5b1; --rule: #313842; --panel: #1d222a;
    --alarm: #ff9087; --heat0: #1e2b35; --heat1: #423c24; --heat2: #755518; --heat3: #ad4319; --heat4: #d92632;
    --run0: #aab3be; --run1: #58aef5; --run2: #3ecf9f; --run3: #ff9a4d; }
}
body { margin: 0 auto; padding: 24px 16px 48px; max-width: 1100px; background: var(--page); color: var(--ink);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: break-word; }
h1 { font-size: 24px; line-height: 1.25; margin: 0 0 4px; }
h2 { font-size: 18px; margin: 32px 0 8px; }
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
.run-32-true { --run: var(--run0); }
.run-bf16-mixed { --run: var(--run1); }
.run-16-mixed { --run: var(--run2); }
.run-fp8 { --run: var(--run3); }
.key { display: inline-block; width: 18px; margin-right: 6px; vertical-align: middle; border-top: 3px solid var(--run); }
.key.run-bf16-mixed, .key.run-16-mixed { border-top-style: dotted; }
.legend { display: flex; flex-wrap: wrap; gap: 2px 16px; font-size: 13px; color: var(--soft); }
.legend i { display: inline-block; width: 14px; height: 14px; margin-right: 6px; vertical-align: -2px; }
.charts { display: grid; gap: 16px; grid-template-columns: repeat(auto-fit, minmax(min(300px, 100%), 1fr)); }
figure { margin: 0; max-width: 540px; }
figcaption { font-size: 14px; font-weight: 600; }
svg text { fill: var(--soft); font-size: 11px; }
svg line { stroke: var(--rule); }
svg polyline, svg path { fill: none; stroke: var(--run); stroke-width: 1.5; stroke-linejoin: round; }
svg path { stroke-width: 2.5; }
svg circle { fill: var(--run); }
svg .run-32-true polyline { stroke-width: 3; opacity: 0.55; }
svg .run-bf16-mixed polyline, svg .run-16-mixed polyline { stroke-dasharray: 4 2; }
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
@media (max-width: 600px) {
  .results th, .results td { padding: 4px 0 4px 6px; font-size: 13px; }
  .results .key { width: 10px; margin-right: 3px; }
  pre, .heat tbody th { font-size: 11px; }
  .heat thead th, .heat td { padding: 2px 4px; font-size: 12px; }
}
@media print { * { print-color-adjust: exact; } }
`;
