import fc from "fast-check";
import { CSVData } from "trencadis";
import { expect, test } from "vitest";
import { splitSamples } from "../../src/data/held-out.js";
import { parseDate } from "../../src/data/table-dates.js";
import { parseNumber } from "../../src/data/table-numbers.js";
import { capturePrinted, files, lines } from "../tasks/helpers.js";
import { readField } from "./batches.js";

const printed = capturePrinted();

function load(content, options, toPredict) {
  const path = files({ "a.csv": content, "new.csv": toPredict ?? content });
  const data = new CSVData({
    path: path("a.csv"),
    predictPath: path("new.csv"),
    label: "y",
    valShare: 0,
    shuffle: false,
    ...options,
  });
  data.setup("fit");
  return data;
}

test("categories are one-hot, empty numbers take the mean and a flag, and one line says so", async () => {
  const data = load("plan,age,y\nbasic,20,a\nPro,n/a,b\n,40,a\npro,,b", {}, "age,plan\n,BASIC\n50,gold");
  expect(await readField(data.trainDataloader(), "xs")).toEqual([
    [0, 1, 0, 20, 0],
    [0, 0, 1, 30, 1],
    [1, 0, 0, 40, 0],
    [0, 0, 1, 30, 1],
  ]);
  expect(await readField(data.predictDataloader(), "xs")).toEqual([
    [0, 1, 0, 30, 1],
    [0, 0, 0, 50, 0],
  ]);
  expect(data.sizes).toEqual({ inputShape: [5], numClasses: 2 });
  expect(printed()).toContain(
    "numbers: age (some empty); categories: plan (3 values); y is one of 2 classes (a: 2, b: 2)",
  );
  expect(printed()).toMatch(/"plan" has values that training did not see.*"gold"/);
});

test("names are left out, codes are categories, and a slip among numbers is pointed out", () => {
  const table = `name,children,zip,y\n${lines(40, (i) => `n${i},${["0", "1", "2", "3+"][i % 4]},${1000 + (i % 2)},${i % 2}`)}`;
  const kinds = (options) => load(table, options).signature.inputs.columns.map(({ name, kind }) => `${name} ${kind}`);
  expect(kinds()).toEqual(["children category", "zip number"]);
  expect(printed()).toContain("left out: name (names, ids or free text)");
  expect(kinds({ categories: ["ZIP"] })).toEqual(["children category", "zip category"]);
  expect(() => load(table.replace("1001", "10O1"))).toThrow(
    /line 3, has "10O1" in column "zip".*categories or exclude/,
  );
});

test.each([
  ["$1,200.50", 1200.5],
  ["-€3", -3],
  ["3 €", 3],
  ["(4.5)", -4.5],
  ["15%", 0.15],
  ["4.5-", -4.5],
  ["\uFF14\uFF0E\uFF15", 4.5],
  ["3 kg", NaN],
])("%s is the number %d", (cell, value) => expect(parseNumber(cell, ".")).toBe(value));

test("a date in any locale's spelling is the same day", () => {
  const spellings = fc.constantFrom(
    ...[
      ["en-US", "mdy"],
      ["en-GB", "dmy"],
      ["de-DE", "mdy"],
      ["sv-SE", "dmy"],
      ["nl-NL", "dmy"],
      ["ja-JP", "mdy"],
    ].map((pair) => [...pair, "short"]),
    ...["medium", "long", "full"].flatMap((style) => [
      ["en-US", "dmy", style],
      ["en-GB", "mdy", style],
    ]),
  );
  const reads = (day, [locale, order, dateStyle]) =>
    parseDate(new Date(day * 86_400_000).toLocaleDateString(locale, { dateStyle, timeZone: "UTC" }), order) === day;
  fc.assert(fc.property(fc.integer({ min: 0, max: 30_000 }), spellings, reads), { seed: 1, numRuns: 300 });
  for (const time of [
    "2024-03-31T18:30:00Z",
    "2024-03-31T20:00:00.000+01:30",
    "3/31/2024 6:30 PM",
    "31-Mar-24 18:30",
  ]) {
    expect(parseDate(time, "mdy") * 86_400_000).toBeCloseTo(Date.UTC(2024, 2, 31, 18, 30), 0);
  }
  expect(["2023-02-29", "1.2.3", "12-34-56", "may"].map((cell) => parseDate(cell, "dmy"))).toEqual(Array(4).fill(NaN));
});

test("the order of day and month is proved, given or asked for, and later files inherit it", async () => {
  const iso = await readField(load("d,y\n2024-02-01,a\n2024-02-13,b").trainDataloader(), "xs");
  const british = load("d,y\n01/02/2024,a\n13/02/2024,b", {}, "d\n01/02/2024");
  expect(iso.map(([time]) => time)).toEqual([-1, 1]);
  expect(await readField(british.trainDataloader(), "xs")).toEqual(iso);
  expect(await readField(british.predictDataloader(), "xs")).toEqual([iso[0]]);
  const doubtful = "d,y\n01/02/2024,a\n03/02/2024,b";
  expect(() => load(doubtful)).toThrow(/line 2, has "01\/02\/2024".*Set dateOrder/);
  expect(load(doubtful, { dateOrder: "mdy" }).signature.inputs.columns[0].std).toBe(30);
  expect(() => load("d,y\n13/02/2024,a\n02/13/2024,b")).toThrow(/change places/);
});

test("splits are disjoint, keep each class's share, and leave every class in training", () => {
  const sizes = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 1, maxLength: 5 });
  const holds = (counts, splitSeed) => {
    const strata = [40, ...counts].flatMap((count, stratum) => Array(count).fill(stratum));
    const { train, val, test } = splitSamples("a", strata.length, { valShare: 0.1, testShare: 0.2, splitSeed }, strata);
    expect([...train, ...val, ...test].sort((a, b) => a - b)).toEqual([...strata.keys()]);
    [40, ...counts].forEach((count, stratum) => {
      const among = (rows) => rows.filter((row) => strata[row] === stratum).length;
      expect(among(train)).toBeGreaterThan(0);
      expect(Math.abs(among(test) - 0.2 * count)).toBeLessThan(2);
      expect(Math.abs(among(val) - 0.1 * count)).toBeLessThan(2.5);
    });
  };
  fc.assert(fc.property(sizes, fc.nat(), holds), { seed: 2 });
});
