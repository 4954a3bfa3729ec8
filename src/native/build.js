// Builds the addon with nothing but a C++ compiler. Plain JavaScript, because it runs before anything is compiled.
import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { accessSync, constants, existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { createRequire } from "node:module";
import { availableParallelism, homedir } from "node:os";
import { basename, dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

const SOURCE = dirname(fileURLToPath(import.meta.url));
const PACKAGE = resolve(SOURCE, "../..");
const words = (text = "") => text.split(/\s+/).filter(Boolean);

// Vectors never cross a function boundary between files, so GCC's notes on their calling convention do not apply.
const FLAGS = words(
  "-std=c++17 -O2 -fPIC -fvisibility=hidden -pthread -fno-math-errno -fno-strict-aliasing -Wno-psabi -DNAPI_VERSION=8",
);
const AVX2 = words("-DLANES=8 -mavx2 -mfma -mf16c");
const AVX512 = words("-DLANES=16 -mfma -mf16c -mavx512f -mavx512bw -mavx512dq -mavx512vl");
const VNNI = words("-DINTEGERS=4 -DUNSIGNED_LEFT");

const table = (name, file, flags, isOptional = false) => ({
  source: `isa/${file}.cc`,
  table: name,
  flags: [`-DTABLE=${name}`, "-ffp-contract=fast", ...flags],
  isOptional,
});

const PORTABLE_TABLES = [
  table("kPortableOps", "vector_ops", ["-DLANES=4"]),
  table("kPortableFloat32", "multiply_vectors", ["-DLANES=4"]),
  table("kPortableInt8", "multiply_vectors", ["-DLANES=4", "-DINTEGERS=2"]),
];

// An old compiler may not know the newest instructions. Those paths are then left out, and `doctor` says so.
const X86_TABLES = [
  table("kAvx512Ops", "vector_ops", AVX512),
  table("kAvx2Ops", "vector_ops", AVX2),
  table("kAvx512Float32", "multiply_vectors", AVX512),
  table("kAvx2Float32", "multiply_vectors", AVX2),
  table("kAvx512Bfloat16", "multiply_vectors", [...AVX512, "-mavx512bf16", "-DPAIRS"], true),
  table("kAvx512PairDots", "dot_pairs", [...AVX512, "-mavx512bf16", "-mavx512vbmi"], true),
  table("kAmxBfloat16", "multiply_tiles", ["-mamx-tile", "-mamx-bf16"], true),
  table("kAvx512Int8", "multiply_vectors", [...AVX512, "-DINTEGERS=2"]),
  table("kAvx2Int8", "multiply_vectors", [...AVX2, "-DINTEGERS=2"]),
  table("kAvx512VnniInt8", "multiply_vectors", [...AVX512, ...VNNI, "-mavx512vnni"], true),
  table("kAvxVnniInt8", "multiply_vectors", [...AVX2, ...VNNI, "-mavxvnni"], true),
  table("kAmxInt8", "multiply_tiles", ["-mamx-tile", "-mamx-int8", "-DINTEGERS=4"], true),
];

const ARM_TABLES = [
  table("kNeonDotInt8", "multiply_vectors", ["-DLANES=4", "-DINTEGERS=4", "-mcpu=generic+dotprod"], true),
];

// The same code without the instructions, so that a checkout can test every path on any CPU.
const MODEL_TABLES = [
  table("kAvx512OpsModel", "vector_ops", ["-DLANES=16", "-Og"]),
  table("kAvx512Float32Model", "multiply_vectors", ["-DLANES=16", "-O1"]),
  table("kAvx512Bfloat16Model", "multiply_vectors", ["-DLANES=16", "-O1", "-DPAIRS"]),
  table("kAvx512PairDotsModel", "dot_pairs", ["-DLANES=16", "-O1"]),
  table("kAvx2Float32Model", "multiply_vectors", ["-DLANES=8", "-O1"]),
  table("kAmxBfloat16Model", "multiply_tiles", []),
  table("kAmxInt8Model", "multiply_tiles", ["-DINTEGERS=4"]),
  table("kAvx512VnniInt8Model", "multiply_vectors", ["-DLANES=16", "-Og", ...VNNI]),
  table("kAvx512Int8Model", "multiply_vectors", ["-DLANES=16", "-Og", "-DINTEGERS=2"]),
  table("kAvxVnniInt8Model", "multiply_vectors", ["-DLANES=8", "-Og", ...VNNI]),
  table("kAvx2Int8Model", "multiply_vectors", ["-DLANES=8", "-Og", "-DINTEGERS=2"]),
  table("kNeonDotInt8Model", "multiply_vectors", ["-DLANES=4", "-Og", "-DINTEGERS=4"]),
];

export function sourceFiles() {
  return readdirSync(SOURCE, { recursive: true })
    .filter((file) => /\.(cc|h)$/.test(file))
    .sort();
}

function settingsOf({ arch = process.arch, flags = words(process.env.TRENCADIS_CXXFLAGS) } = {}) {
  const isCheckout = existsSync(join(PACKAGE, "test"));
  const ownTables = { x64: X86_TABLES, arm64: ARM_TABLES }[arch] ?? [];
  const tables = [...(isCheckout ? MODEL_TABLES : []), ...ownTables, ...PORTABLE_TABLES];
  return { tables, flags: [...FLAGS, ...flags], platform: `${process.platform}-${arch}` };
}

function digest(settings, files) {
  const hash = createHash("sha256").update(JSON.stringify(settings));
  for (const file of files) hash.update(readFileSync(join(SOURCE, file)));
  return hash.digest("hex").slice(0, 16);
}

/** Where the addon for these sources may be: in the package, or in the user's cache if the package is read-only. */
export function addonPaths(options) {
  const name = `trencadis-${digest(settingsOf(options), sourceFiles())}.node`;
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "trencadis");
  return [join(PACKAGE, "build", name), join(cache, name)];
}

function isWritable(folder) {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

async function runCompiler(args) {
  const [command, ...leading] = words(process.env.CXX || "c++");
  try {
    await promisify(execFile)(command, [...leading, ...args], { cwd: SOURCE, maxBuffer: 2 ** 26 });
  } catch (error) {
    if (error.code === "ENOENT") throw new Error(`no C++ compiler was found (tried "${command}")`);
    const lines = String(error.stderr).trim().split("\n");
    const cause = lines.find((line) => line.includes("error")) ?? lines[0];
    throw Object.assign(new Error(`the C++ compiler "${command}" failed${cause && `: ${cause}`}`), {
      log: error.stderr,
    });
  }
}

/** Other processes may be building too, so a file appears under its name only when it is whole. */
async function produce(target, args) {
  const temporary = `${target}.${process.pid}.tmp`;
  await runCompiler([...args, "-o", temporary]);
  renameSync(temporary, target);
}

function includedFiles(file, found = new Set()) {
  if (found.has(file)) return found;
  found.add(file);
  for (const [, name] of readFileSync(join(SOURCE, file), "utf8").matchAll(/#include "(.+)"/g))
    includedFiles(name, found);
  return found;
}

async function compile(unit, common, folder) {
  const headers = createRequire(import.meta.url)("node-api-headers").include_dir;
  const flags = [...common, ...unit.flags];
  const name = unit.table ?? basename(unit.source, ".cc");
  const object = join(folder, `${name}-${digest(flags, includedFiles(unit.source))}.o`);
  try {
    if (!existsSync(object)) await produce(object, [...flags, "-I.", "-isystem", headers, "-c", unit.source]);
    return [{ ...unit, object }];
  } catch (error) {
    if (unit.isOptional && !common.includes("-Werror")) return [];
    throw error;
  }
}

async function compileAll(units, common, folder) {
  const queue = [...units];
  const built = [];
  const work = async () => {
    while (queue.length > 0) built.push(...(await compile(queue.shift(), common, folder)));
  };
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), 8) }, work));
  return built.sort((a, b) => a.object.localeCompare(b.object));
}

/** Compiles every file. Objects are kept in `cache` under a hash of what went into them. */
export async function buildObjects(options, cache = join(PACKAGE, "build", "objects")) {
  const { tables, flags, platform } = settingsOf(options);
  // A home folder may be shared between architectures, and objects of two compilers need not link.
  const folder = join(cache, `${platform}-${digest(process.env.CXX ?? "", [])}`);
  mkdirSync(folder, { recursive: true });
  const chooser = "core/paths.cc";
  const plain = sourceFiles().filter((file) => file.endsWith(".cc") && !file.startsWith("isa/") && file !== chooser);
  const units = await compileAll([...tables, ...plain.map((source) => ({ source, flags: [] }))], flags, folder);
  const available = units.filter((unit) => unit.table).map((unit) => `-DHAS_${unit.table}`);
  return [...units, ...(await compile({ source: chooser, flags: available }, flags, folder))];
}

/** Builds the addon unless it is there already, and returns its path. */
export async function buildAddon(options) {
  const paths = addonPaths(options);
  const existing = paths.find(existsSync);
  if (existing) return existing;
  if (process.platform === "win32") throw new Error("the addon does not build on Windows; it does under WSL");
  const target = paths.find((path) => isWritable(dirname(path)));
  if (!target) throw new Error(`neither ${paths.map(dirname).join(" nor ")} can be written`);
  const units = await buildObjects(options, join(dirname(target), "objects"));
  // The thread pool outlives a worker thread that loaded the addon, so its code must never be unmapped.
  const linking = process.platform === "darwin" ? ["-undefined", "dynamic_lookup"] : ["-Wl,-z,nodelete"];
  await produce(target, [...settingsOf(options).flags, "-shared", ...linking, ...units.map((unit) => unit.object)]);
  return target;
}

export const BUILD_SCRIPT = join(PACKAGE, "scripts", "install.js");
