import { execFile } from "node:child_process";
import * as fs from "node:fs";
import { hostname, tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterEach, beforeEach, describe, expect, test, vi } from "vitest";
import { resolveModel, resolveModelSync } from "../../src/models/hub/index.js";
import { environmentFor, hashOf, MockHub } from "./mock-hub.js";

const NAME = "acme/tiny";
const WEIGHTS = Buffer.from(Array.from({ length: 300_000 }, (_, at) => (at * 7 + (at >> 9)) % 251));
const SMALL = { "config.json": "{}", "tokenizer_config.json": "{ }", "tokenizer.json": '{"model":{}}' };
const MODEL = { ...SMALL, "model.safetensors": WEIGHTS };

let hub, home, printed;
const inCache = (...parts) => join(home, "hub", "models--acme--tiny", ...parts);
const weightsIn = ({ folder }) => fs.readFileSync(join(folder, "model.safetensors"));
const isWeightsBody = ({ at, method }) => at === "store" && method === "GET";
const refusal = (pattern) => expect.objectContaining({ name: "UsageError", message: expect.stringMatching(pattern) });

beforeEach(async () => {
  hub = await MockHub.start();
  home = fs.mkdtempSync(join(tmpdir(), "trencadis hub é-"));
  for (const [name, value] of Object.entries(environmentFor(hub, home))) vi.stubEnv(name, value);
  printed = [];
  vi.spyOn(process.stderr, "write").mockImplementation((text) => printed.push(text));
  vi.spyOn(console, "warn").mockImplementation((text) => printed.push(text));
});

afterEach(async () => {
  vi.restoreAllMocks();
  vi.unstubAllEnvs();
  await hub.close();
  fs.rmSync(home, { recursive: true });
});

describe("the cache", () => {
  test("gets only the needed files, in Python's layout", async () => {
    const others = { "pytorch_model.bin": "x", "README.md": "x", "vocab.json": "{}", "merges.txt": "x" };
    const commit = hub.publish(NAME, { ...MODEL, ...others });
    expect(await resolveModel(NAME)).toEqual({ folder: inCache("snapshots", commit), name: NAME, revision: commit });
    expect(hub.downloads).toEqual(Object.keys(MODEL));
    expect(fs.readFileSync(inCache("refs", "main"), "utf8")).toBe(commit);
    if (process.platform === "win32") return;
    expect(fs.readlinkSync(inCache("snapshots", commit, "model.safetensors"))).toBe(
      `../../blobs/${hashOf("model.safetensors", WEIGHTS)}`,
    );
  });

  test("takes older tokenizer files and shards, and can stop at the tokenizer", async () => {
    const tokenizer = { "config.json": "{}", "merges.txt": "a b", "vocab.json": '{"a":0}' };
    const index = JSON.stringify({ weight_map: { a: "1.safetensors", b: "2.safetensors", c: "1.safetensors" } });
    const weights = { "model.safetensors.index.json": index, "1.safetensors": "one", "2.safetensors": "two" };
    hub.publish(NAME, { ...tokenizer, ...weights });
    await resolveModel(NAME, { files: "tokenizer" });
    expect(hub.downloads).toEqual(Object.keys(tokenizer));
    await resolveModel(NAME);
    expect(hub.downloads).toEqual(Object.keys({ ...tokenizer, ...weights }));
  });

  test("asks once whether a branch has moved, and never about a commit that it holds", async () => {
    const first = hub.publish(NAME, MODEL);
    await resolveModel(NAME);
    hub.requests = [];
    await resolveModel(NAME);
    await resolveModel(NAME, { revision: first });
    expect(hub.requests).toHaveLength(1);
    const second = hub.publish(NAME, { ...MODEL, "config.json": "{  }" });
    expect(resolveModelSync(NAME, { files: "tokenizer" }).revision).toBe(first);
    expect((await resolveModel(NAME)).revision).toBe(second);
    const branch = hub.publish(NAME, { ...MODEL, "config.json": "{   }" }, { branch: "refs/pr/1" });
    expect((await resolveModel(NAME, { revision: "refs/pr/1" })).revision).toBe(branch);
  });

  test("works without symbolic links, and keeps one copy", async () => {
    vi.stubEnv("HF_HUB_DISABLE_SYMLINKS", "1");
    hub.publish(NAME, MODEL);
    const model = await resolveModel(NAME);
    expect(fs.lstatSync(join(model.folder, "model.safetensors")).isFile()).toBe(true);
    expect(weightsIn(model).equals(WEIGHTS)).toBe(true);
    expect(fs.readdirSync(inCache("blobs"))).toEqual([]);
    await resolveModel(NAME);
    expect(hub.downloads).toEqual(Object.keys(MODEL));
  });

  test("serves what Python left in HF_HUB_CACHE, offline or with the hub down", async () => {
    const commit = "a".repeat(40);
    const root = join(home, "elsewhere", "models--acme--tiny");
    fs.mkdirSync(join(root, "snapshots", commit), { recursive: true });
    fs.mkdirSync(join(root, "refs"));
    fs.writeFileSync(join(root, "refs", "main"), commit);
    for (const [file, data] of Object.entries(MODEL)) fs.writeFileSync(join(root, "snapshots", commit, file), data);
    vi.stubEnv("HF_HUB_CACHE", join(home, "elsewhere"));
    vi.stubEnv("HF_HUB_OFFLINE", "True");
    expect(resolveModelSync(NAME).revision).toBe(commit);
    expect(hub.requests).toEqual([]);
    vi.stubEnv("HF_HUB_OFFLINE", "0");
    await hub.close();
    expect((await resolveModel(NAME)).revision).toBe(commit);
    expect(printed.join()).toMatch(/Using the cached acme\/tiny/);
  });

  test("leaves a folder that exists alone, and knows a snapshot by its path", async () => {
    const commit = hub.publish(NAME, MODEL);
    expect(await resolveModel("test/hub")).toEqual({ folder: "test/hub" });
    await expect(resolveModel("test/hub", { revision: "v2" })).rejects.toEqual(refusal(/revision is for names/));
    for (const path of ["./acme/tiny", "a/b/c", "C:\\models\\tiny", "../tiny", "acme/a--b"])
      await expect(resolveModel(path)).rejects.toEqual(refusal(/^There is no folder .* Check the path/));
    expect(hub.requests).toEqual([]);
    const { folder } = await resolveModel(NAME);
    expect(resolveModelSync(folder, { revision: "main" })).toEqual({ folder, name: NAME, revision: commit });
  });
});

describe("a download", () => {
  const cutOff = (response, length) => {
    response.writeHead(200, { "content-length": WEIGHTS.length });
    return response.write(WEIGHTS.subarray(0, length), () => setTimeout(() => response.destroy(), 100)) || true;
  };

  test("resumes after a cut, a server error and a stall", async () => {
    vi.stubEnv("HF_HUB_DOWNLOAD_TIMEOUT", "1.5");
    hub.publish(NAME, MODEL);
    const faults = [(response) => cutOff(response, 100_000), (response) => response.writeHead(503).end(), () => true];
    hub.intercept = (entry, response) => isWeightsBody(entry) && faults.shift()?.(response);
    expect(weightsIn(await resolveModel(NAME)).equals(WEIGHTS)).toBe(true);
    expect(hub.requests.filter(isWeightsBody).at(-1).range).toBe("bytes=100000-");
  });

  test.each([
    ["good", WEIGHTS.subarray(0, 1000), false, ["bytes=1000-"]],
    ["damaged", Buffer.alloc(1000), false, ["bytes=1000-", undefined]],
    ["ignored", WEIGHTS.subarray(0, 1000), true, ["bytes=1000-"]],
  ])("goes on from a killed process's %s part and lock", async (_, part, ignoresRange, ranges) => {
    hub.publish(NAME, MODEL);
    hub.intercept = (entry, response) => ignoresRange && isWeightsBody(entry) && response.end(WEIGHTS);
    const locks = join(home, "hub", ".locks", "models--acme--tiny");
    for (const folder of [inCache("blobs"), locks]) fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(inCache("blobs", `${hashOf("model.safetensors", WEIGHTS)}.trencadis.incomplete`), part);
    fs.writeFileSync(join(locks, "trencadis.lock"), `${2 ** 30} ${hostname()}`);
    expect(weightsIn(await resolveModel(NAME)).equals(WEIGHTS)).toBe(true);
    expect(hub.requests.filter(isWeightsBody).map(({ range }) => range)).toEqual(ranges);
  });

  test.each(["config.json", "model.safetensors"])("refuses a %s with the wrong hash, and keeps none", async (file) => {
    const commit = hub.publish(NAME, MODEL);
    hub.intercept = (entry, response) =>
      entry.method === "GET" && entry.file === file && response.end(Buffer.alloc(MODEL[file].length, 32));
    await expect(resolveModel(NAME)).rejects.toEqual(refusal(/wrong hash/));
    expect(fs.existsSync(inCache("snapshots", commit, file))).toBe(false);
    vi.stubEnv("HF_HUB_OFFLINE", "1");
    await expect(resolveModel(NAME, { revision: commit })).rejects.toEqual(refusal(/no complete model/));
  });

  test("shows its progress", async () => {
    hub.publish(NAME, { ...SMALL, "model.safetensors": Buffer.alloc(6e6) });
    await resolveModel(NAME);
    expect(printed[0]).toMatch(/^Downloading acme\/tiny/);
    expect(printed.at(-1)).toMatch(/^model.safetensors 100% {2}6\/6 MB/);
  });

  test("happens once for several processes, which block in the synchronous form", async () => {
    const commit = hub.publish(NAME, MODEL);
    hub.intercept = (entry, response) => isWeightsBody(entry) && setTimeout(() => response.end(WEIGHTS), 1000);
    const module = new URL("../../dist/src/models/hub/index.js", import.meta.url);
    const script = `import("${module}").then((hub) => console.log(hub.resolveModelSync(process.argv[1]).revision))`;
    const run = (name) => promisify(execFile)(process.execPath, ["-e", script, name]);
    const results = await Promise.all([NAME, NAME, NAME].map(run));
    expect(results.map(({ stdout }) => stdout.trim())).toEqual([commit, commit, commit]);
    expect(hub.downloads).toEqual(Object.keys(MODEL));
    await expect(run("acme/none")).rejects.toThrow(/UsageError: There is no folder acme\/none/);
  });
});

describe("the token", () => {
  test.each(["variable", "file"])("from a %s goes to the hub and not to the store", async (source) => {
    hub.publish(NAME, MODEL, { token: "made-up" });
    if (source === "file") fs.writeFileSync(join(home, "token"), "made-up\r\n");
    else vi.stubEnv("HF_TOKEN", "made-up");
    await resolveModel(NAME);
    const seen = new Set(hub.requests.map(({ at, token }) => `${at}: ${token}`));
    expect(seen).toEqual(new Set(["hub: Bearer made-up", "store: undefined"]));
  });

  test.each([undefined, "made-up"])("follows a renamed model only when the hub asks (%s)", async (token) => {
    vi.stubEnv("HF_TOKEN", "made-up");
    const commit = hub.publish(NAME, MODEL, { token });
    hub.intercept = ({ url }, response) =>
      url.startsWith("/tiny/") && response.writeHead(307, { location: `/acme${url}` }).end();
    expect((await resolveModel("tiny")).revision).toBe(commit);
    expect(hub.requests.some((entry) => entry.url.startsWith("/acme/") && entry.token)).toBe(token !== undefined);
  });

  test("is not quoted when it is malformed", async () => {
    vi.stubEnv("HF_TOKEN", "made\nup");
    await expect(resolveModel(NAME)).rejects.toEqual(refusal(/^HF_TOKEN holds a space(?!.*made)/));
  });
});

describe("one clear message", () => {
  test.each([
    ["a wrong name", "acme/tyni", {}, /no folder acme\/tyni.*no model of that name.*HF_TOKEN/],
    ["a wrong revision", NAME, { revision: "v9" }, /has no revision "v9"/],
    ["a revision that is a path", NAME, { revision: "../main" }, /expected a branch/],
    ["a gated model", "acme/gated", {}, /is gated. Accept its terms.*HF_TOKEN/],
    ["a pickle", "acme/pickle", {}, /only as a pickle/],
    ["no weights", "acme/empty", {}, /has no weights/],
    ["a page's address", "https://huggingface.co/acme/tiny/tree/main", {}, /name alone: acme\/tiny\./],
  ])("for %s, before any download", async (_, name, options, message) => {
    hub.publish(NAME, MODEL);
    hub.publish("acme/gated", MODEL, { token: "made-up" });
    hub.publish("acme/pickle", { ...SMALL, "pytorch_model.bin": "x" });
    hub.publish("acme/empty", SMALL);
    await expect(resolveModel(name, options)).rejects.toEqual(refusal(message));
    expect(hub.downloads).toEqual([]);
  });

  test("for no network", async () => {
    await hub.close();
    await expect(resolveModel(NAME)).rejects.toEqual(refusal(/could not be downloaded.*ECONNREFUSED/));
  });

  test.each(["../out.safetensors", "..\\out.safetensors", "C:out.safetensors", "nul.safetensors", "out.bin"])(
    "for the shard name %s",
    async (shard) => {
      hub.publish(NAME, { ...SMALL, "model.safetensors.index.json": JSON.stringify({ weight_map: { a: shard } }) });
      await expect(resolveModel(NAME)).rejects.toEqual(refusal(/names the shard/));
      expect(hub.requests.filter(({ url }) => /out|nul/.test(url))).toEqual([]);
    },
  );

  test.each(["etag", "x-repo-commit"])("for a path in %s", async (header) => {
    const headers = { etag: "b".repeat(40), "x-repo-commit": "a".repeat(40), [header]: "../../out" };
    hub.intercept = (_, response) => response.writeHead(200, headers).end();
    await expect(resolveModel(NAME)).rejects.toEqual(refusal(/no valid commit and hash/));
    expect(fs.readdirSync(home)).toEqual([]);
  });
});
