import fc from "fast-check";
import { CSVData } from "trencadis";
import { expect, test } from "vitest";
import { parseNumber } from "../../src/data/table-numbers.js";
import { scratchFile } from "../io/scratch.js";
import { capturePrinted } from "../tasks/helpers.js";
import { readBatches, readField } from "./batches.js";

const printed = capturePrinted();

function load(content, options) {
  const data = new CSVData({
    path: scratchFile("a.csv", content),
    label: "kind",
    valShare: 0,
    shuffle: false,
    ...options,
  });
  data.setup("fit");
  return data;
}
const train = (content, options) => readBatches(load(content, options).trainDataloader());

const clean = "length,mass,kind\n1.5,1200,sperm\n-2,3.25,right\n";
const european = "length;mass;kind\n1,5;1.200;sperm\n-2;3,25;right\n";

test.each([
  ["clean", clean],
  [
    "UTF-16 with tabs and CRLF",
    Buffer.from(`\uFEFF${clean.replaceAll(",", "\t").replaceAll("\n", "\r\n")}`, "utf16le"),
  ],
  ["semicolons and decimal commas", european],
  ["a separator hint", `sep=;\n${european}`],
  ["quoted decimal commas", 'length,mass,kind\n"1,5",1200,sperm\n-2,"3,25",right'],
  ["thousands separators", clean.replace("1200", '"1,200"')],
  ["a title and empty rows", `Whales, by "kind"\nkind,,\n\n${clean.replace("sperm\n", "sperm\n,,\n\n")}\n`],
  ["spaces and capitals", 'Length , Mass , KIND\n 1.5 , 1200 , "sperm"\n-2, 3.25 , right '],
  ["trailing separators", clean.replaceAll("\n", ",\n")],
  ["an empty first field after a tab", `\t${clean.replaceAll(",", "\t").replaceAll("\n", "\n\t")}`],
  ["repeated headings", clean.replace("sperm\n", "sperm\nlength,mass,kind\n")],
])("a table saved as %s gives the same batch", async (_, content) => {
  expect(await train(content)).toEqual([
    {
      xs: [
        [1.5, 1200],
        [-2, 3.25],
      ],
      ys: [1, 0],
    },
  ]);
  expect(load(content).classes).toEqual(["right", "sperm"]);
});

test("numbers formatted for any locale parse to their value", () => {
  const locales = fc.constantFrom(["en-US", "."], ["de-DE", ","], ["fr-FR", ","], ["de-CH", "."], ["sv-SE", ","]);
  const parses = (thousandths, [locale, mark]) =>
    parseNumber((thousandths / 1000).toLocaleString(locale), mark) === thousandths / 1000;
  fc.assert(fc.property(fc.integer(), locales, parses), { seed: 4 });
});

test("fractions are a target, small indices are classes, and task decides the rest", async () => {
  const table = (labels) => `x,kind\n${labels.map((label) => `0,${label}`).join("\n")}`;
  expect((await train(table([0.5, 2])))[0].ys).toEqual([[0.5], [2]]);
  expect((await train(table([1, 0, "1.0", 0])))[0].ys).toEqual([1, 0, 1, 0]);
  expect(() => load(table([10, 9]))).toThrow(/classes or amounts. Set task/);
  expect((await train(table([10, 9]), { task: "classification" }))[0].ys).toEqual([1, 0]);
  expect((await train(table([10, 9]), { task: "regression" }))[0].ys).toEqual([[10], [9]]);
});

test("class names that differ in case are merged with a warning, unless they are exact", () => {
  const content = "x,kind\n1,a\n2,A";
  expect(load(content).classes).toEqual(["a"]);
  expect(printed()).toMatch(/"A" and "a" are read as one class/);
  expect(load(content, { exactLabels: true }).classes).toEqual(["A", "a"]);
});

test("a table past the limit on lines is refused before it is parsed", () => {
  expect(() => load(`x,kind\n${"1,a\n".repeat(2_000_001)}`)).toThrow(/over 2000000 lines/);
});

test("splits are disjoint, complete and the same in every run", async () => {
  const content = `x,kind\n${Array.from({ length: 20 }, (_, row) => `${row},a`).join("\n")}`;
  const splits = async () => {
    const data = load(content, { valShare: 0.25, testShare: 0.1 });
    return Promise.all(
      [data.trainDataloader(), data.valDataloader(), data.testDataloader()].map((loader) => readField(loader, "xs")),
    );
  };
  const first = await splits();
  expect(first.map(({ length }) => length)).toEqual([13, 5, 2]);
  expect(new Set(first.flat(2)).size).toBe(20);
  expect(await splits()).toEqual(first);
});

test("rows to predict are matched by heading and scaled like the training rows", async () => {
  const predictPath = scratchFile("new.csv", "b;a\n0,1;7\n");
  const data = load("id,a,b,kind\nx,1,0.1,p\ny,5,0.1,q", { exclude: ["id"], standardize: true, predictPath });
  expect(await readField(data.trainDataloader(), "xs")).toEqual([
    [-1, 0],
    [1, 0],
  ]);
  expect(await readBatches(data.predictDataloader())).toEqual([{ xs: [[2, 0]] }]);
});

test.each([
  ["", /is empty/],
  ["x,kind\n", /no rows/],
  ["x,kinds\n1,a", /no column "kind".*Did you mean "kinds"/],
  ["x;kind\n1.234;a", /line 2, has "1.234" in column "x".*Set decimal/],
  ["x;kind\n1.5;a\n1,5;b", /mixed.*line 2.*line 3/],
  ["x,kind\n1,a\n\n2,b\n0x10,a", /line 5, has "0x10" in column "x", which is not a number/],
  ["x,kind\n1e60,a", /too large/],
  ["x,kind\n1,a\n2,", /line 3.*Give the row a label/],
  ["x,kind\n1,0.5\n2,1.5\n3,heavy", /line 4, has "heavy"/],
  ["x,kind\n1,5,a", /line 2, has 3 cells under 2 headings/],
  ['x,kind\n1,"a\n2,b', /not valid CSV/],
  ["kind,x,kind\na,1,b", /2 columns named "kind"/],
])("%j is refused with the cause", (content, message) => {
  expect(() => load(content)).toThrow(message);
});
