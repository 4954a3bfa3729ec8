import * as fs from "node:fs";
import { join } from "node:path";
import { build } from "esbuild";
import { afterEach, expect, test, vi } from "vitest";
import { addonPaths } from "../../src/native/build.js";
import { findCompiler, words } from "../../src/native/compiler.js";
import { hostTarget, prebuiltName, TARGETS, VERSION } from "../../src/native/targets.js";
import { application, link, node, ROOT, scratch, writeFiles } from "../cli/folders.js";
import { copy } from "../../scripts/copy.js";

const ADDON = addonPaths().find(fs.existsSync) ?? join(ROOT, "prebuilds", prebuiltName(hostTarget()));
const PROGRAM = 'import { engineInfo } from "trencadis"; console.log(engineInfo().engine);';
const NO_COMPILER = { CXX: "no-such-compiler", TRENCADIS_CXXFLAGS: "", TRENCADIS_ENGINE: "" };

afterEach(() => vi.unstubAllEnvs());

test("prebuilt addons are named for the package's version", () => {
  expect(VERSION).toBe(JSON.parse(fs.readFileSync(join(ROOT, "package.json"), "utf8")).version);
});

test("a release runs with no compiler, and explains an addon that does not load", () => {
  const folder = scratch({ "main.js": PROGRAM });
  for (const part of ["package.json", "dist", "src/native"]) copy(join(ROOT, part), join(folder, part));
  link(join(ROOT, "node_modules"), join(folder, "node_modules"));
  const prebuilt = join("prebuilds", prebuiltName(hostTarget()));
  const run = (addon) => {
    writeFiles(folder, { [prebuilt]: addon });
    return node(["main.js"], folder, { ...NO_COMPILER, XDG_CACHE_HOME: folder });
  };
  expect(run(fs.readFileSync(ADDON))).toEqual({ code: 0, stdout: "native\n", stderr: "" });
  const { stdout, stderr } = run("not a library");
  expect(stdout).toMatch(/^tfjs/);
  expect(stderr).toMatch(/does not load here .*, and no C\+\+ compiler was found/);
  expect(stderr).not.toContain("building");
});

test("a bundle finds the addon in the package or beside itself, and runs nobody else's install script", async () => {
  const near = application({ "main.js": PROGRAM });
  const outfile = join(near, "bundle.cjs");
  await build({ entryPoints: [join(near, "main.js")], bundle: true, platform: "node", outfile, logLevel: "error" });
  expect(node([outfile], near).stdout).toBe("native\n");

  const far = scratch({
    "package.json": { name: "theirs", version: VERSION },
    "scripts/install.js": 'require("node:fs").writeFileSync(`${__dirname}/ran`, "");',
    "out/app/bundle.cjs": fs.readFileSync(outfile),
  });
  const run = () => node(["out/app/bundle.cjs"], far, { TRENCADIS_ENGINE: "" });
  expect(run().stderr).toMatch(/this bundle cannot find the trencadis package.*--external:trencadis/);
  expect(fs.readdirSync(join(far, "scripts"))).toEqual(["install.js"]);
  fs.copyFileSync(ADDON, join(far, "out/app", prebuiltName(hostTarget())));
  expect(run().stdout).toBe("native\n");
});

test("CXX may hold arguments, quotes or a path with spaces, and zig is never left to build for this very CPU", () => {
  const folder = scratch({ "Program Files/zig": "" });
  const zig = join(folder, "Program Files", "zig");
  expect(words(` ccache "a b"  -x `)).toEqual(["ccache", "a b", "-x"]);
  vi.stubEnv("CXX", zig);
  expect(findCompiler(TARGETS[0]).command).toEqual([zig]);
  vi.stubEnv("CXX", "");
  vi.stubEnv("PATH", join(folder, "Program Files"));
  expect(findCompiler(TARGETS[0])).toMatchObject({ command: [zig, "c++"], flags: expect.arrayContaining(["-target"]) });
  expect(findCompiler({ platform: "freebsd" }).flags).toContain("-mcpu=baseline");
});
