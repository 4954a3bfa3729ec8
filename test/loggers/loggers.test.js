import { appendFileSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CSVLogger, TensorBoardLogger } from "trencadis";
import { afterEach, expect, test, vi } from "vitest";
import { scratchFolder } from "../io/scratch.js";

afterEach(() => vi.restoreAllMocks());

function csvRun(context, rows) {
  const logger = new CSVLogger();
  logger.setup(context);
  for (const [step, metrics] of rows) logger.logMetrics(metrics, step);
  // Read before closing, as after a kill.
  const text = readFileSync(join(context.logDir, "metrics.csv"), "utf8");
  logger.close();
  return text;
}

test("a column can appear late, and every row is in the file at once", () => {
  const rows = [
    [1, { loss: 0.5 }],
    [2, { val: NaN, loss: 1e-7 }],
    [3, { loss: -1 }],
  ];
  expect(csvRun({ logDir: join(scratchFolder(), "new") }, rows)).toBe("step,loss,val\n1,0.5,\n2,1e-7,NaN\n3,-1,\n");
});

test("metric names stay text in a spreadsheet, also after a resume", () => {
  const logDir = scratchFolder();
  const metrics = { "=1+1": 1, 'a,"b"': 2, step: 9 };
  csvRun({ logDir }, [[1, metrics]]);
  expect(csvRun({ logDir }, [[2, metrics]])).toBe(`step,'=1+1,"a,""b""",logged_step\n1,1,2,9\n2,1,2,9\n`);
});

test("a resume drops a torn line and sets aside the steps that will be repeated", () => {
  const logDir = scratchFolder();
  const before = csvRun(
    { logDir },
    [1, 2, 3].map((step) => [step, { loss: step }]),
  );
  appendFileSync(join(logDir, "metrics.csv"), "4,0.");
  expect(csvRun({ logDir, resumedAtStep: 2 }, [[3, { loss: 7 }]])).toBe("step,loss\n1,1\n2,2\n3,7\n");
  expect(readFileSync(join(logDir, "metrics.old-1.csv"), "utf8")).toBe(`${before}4,0.`);
});

test("a log that a spreadsheet rewrote is kept aside, not overwritten", () => {
  const logDir = scratchFolder();
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  writeFileSync(join(logDir, "metrics.csv"), "step;loss\n1;0,5\n");
  expect(csvRun({ logDir }, [[2, { loss: 1 }]])).toBe("step,loss\n2,1\n");
  expect(readFileSync(join(logDir, "metrics.old-1.csv"), "utf8")).toBe("step;loss\n1;0,5\n");
  expect(warn.mock.calls[0][0]).toContain("metrics.old-1.csv");
});

test("an event file equals TensorBoard's own byte for byte, and files sort in the order they were written", () => {
  vi.spyOn(Date, "now").mockReturnValue(1700000000500);
  const logDir = scratchFolder();
  const logger = new TensorBoardLogger({ subDir: "board" });
  logger.setup({ logDir });
  logger.setup({ logDir, resumedAtStep: 300 });
  logger.logMetrics({ "pérdida/train": 0.1, norm: Infinity }, 2 ** 33);
  const [, second] = readdirSync(join(logDir, "board")).sort();
  expect(second).toMatch(/^events\.out\.tfevents\.1700000000\./);
  expect(readFileSync(join(logDir, "board", second))).toEqual(
    readFileSync(new URL("../fixtures/tensorboard/expected.events", import.meta.url)),
  );
  logger.close();
});
