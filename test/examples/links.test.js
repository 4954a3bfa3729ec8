/** The manual must lead nowhere that is gone: pages, headings and source files all get renamed. */
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { expect, test } from "vitest";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));
const PAGES = readdirSync(join(ROOT, "docs"), { recursive: true })
  .filter((name) => name.endsWith(".md"))
  .map((name) => join("docs", name));

const proseOf = (page) => readFileSync(resolve(ROOT, page), "utf8").replace(/^ *```[^]*?^ *```/gm, "");

/** As GitHub makes them from headings. */
const anchorsOf = (page) =>
  [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, "")
      .replaceAll(" ", "-"),
  );

function relativeLinksOf(page) {
  const links = [...proseOf(page).matchAll(/\]\((?![a-z]+:)([^)\s]+)\)/g)];
  return links.map(([, link]) => {
    const [path, anchor] = link.split("#");
    return { link, anchor, file: path ? resolve(ROOT, dirname(page), path) : resolve(ROOT, page) };
  });
}

test.each(["README.md", ...PAGES])("the links of %s resolve", (page) => {
  const resolves = ({ file, anchor }) => existsSync(file) && (!anchor || anchorsOf(file).includes(anchor));
  const broken = relativeLinksOf(page).filter((link) => !resolves(link));
  expect(broken.map(({ link }) => link)).toEqual([]);
});

test("the index lists every page", () => {
  const listed = [resolve(ROOT, "docs/README.md"), ...relativeLinksOf("docs/README.md").map(({ file }) => file)];
  expect(PAGES.filter((page) => !listed.includes(resolve(ROOT, page)))).toEqual([]);
});

test("the tour of a training step names files that exist", () => {
  const [, tour] = /^## One training step$([^]*?)^## /m.exec(proseOf("docs/development.md"));
  const files = [...tour.matchAll(/`([\w/-]+\.(?:ts|cc|h))`/g)].map(([, file]) => file);
  expect(files).not.toEqual([]);
  expect(files.filter((file) => !existsSync(join(ROOT, "src", file)))).toEqual([]);
});
