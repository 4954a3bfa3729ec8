// Builds the addon with nothing but a C++ compiler. Plain JavaScript, because it runs before anything is compiled.
import { createHash } from "node:crypto";
import { accessSync, constants, existsSync, mkdirSync, readdirSync, readFileSync, renameSync } from "node:fs";
import { rm } from "node:fs/promises";
import { createRequire } from "node:module";
import { availableParallelism, homedir } from "node:os";
import { basename, dirname, join } from "node:path";
import { findCompiler, runCompiler, words } from "./compiler.js";
import { hostTarget, packageRoot } from "./targets.js";

const inSource = (file = "") => join(packageRoot(), "src", "native", file);
const nodeApi = () => createRequire(inSource("build.js"))("node-api-headers");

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
  table("kPortableLayers", "layer_ops", ["-DLANES=4"]),
  table("kPortableFloat32", "multiply_vectors", ["-DLANES=4"]),
  table("kPortableInt8", "multiply_vectors", ["-DLANES=4", "-DINTEGERS=2"]),
];

// An old compiler may not know the newest instructions. Those paths are then left out, and `doctor` says so.
const X86_TABLES = [
  table("kAvx512Ops", "vector_ops", AVX512),
  table("kAvx512Layers", "layer_ops", AVX512),
  table("kAvx2Ops", "vector_ops", AVX2),
  table("kAvx2Layers", "layer_ops", AVX2),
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
  table("kAvx512LayersModel", "layer_ops", ["-DLANES=16", "-Og"]),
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
  return readdirSync(inSource(), { recursive: true })
    .filter((file) => /\.(cc|h)$/.test(file))
    .map((file) => file.replaceAll("\\", "/"))
    .sort();
}

function systemFlags({ platform }) {
  if (platform !== "win32") return FLAGS;
  const portable = FLAGS.filter((flag) => !["-fPIC", "-pthread"].includes(flag));
  return [...portable, "-DBUILDING_NODE_EXTENSION", "-DNOMINMAX"];
}

/** `target` is { platform, arch }. A checkout also builds the software models of the paths, for the tests. */
function settingsOf({
  target = hostTarget(),
  flags = words(process.env.TRENCADIS_CXXFLAGS),
  hasModels = existsSync(join(packageRoot(), "test")),
} = {}) {
  const ownTables = { x64: X86_TABLES, arm64: ARM_TABLES }[target.arch] ?? [];
  const tables = [...(hasModels ? MODEL_TABLES : []), ...ownTables, ...PORTABLE_TABLES];
  return { tables, flags: [...systemFlags(target), ...flags], platform: target.name };
}

function digest(settings, files) {
  const hash = createHash("sha256").update(JSON.stringify(settings));
  for (const file of files) hash.update(readFileSync(inSource(file)));
  return hash.digest("hex").slice(0, 16);
}

/** Where the addon for these sources may be: in the package, or in the user's cache if the package is read-only. */
export function addonPaths(options) {
  const name = `trencadis-${digest(settingsOf(options), sourceFiles())}.node`;
  const cache = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "trencadis");
  return [join(packageRoot(), "build", name), join(cache, name)];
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

/** Other processes may be building too, so a file appears under its name only when it is whole. */
async function produce(output, compiler, args) {
  // A folder of its own, because a linker leaves files beside its output and records the output's name.
  const scratch = `${output}.${process.pid}.tmp`;
  mkdirSync(scratch, { recursive: true });
  try {
    await runCompiler(compiler, [...args, "-o", join(scratch, basename(output))], inSource());
    if (!existsSync(output)) renameSync(join(scratch, basename(output)), output);
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

function includedFiles(file, found = new Set()) {
  if (found.has(file)) return found;
  found.add(file);
  for (const [, name] of readFileSync(inSource(file), "utf8").matchAll(/#include "(.+)"/g)) includedFiles(name, found);
  return found;
}

function plainUnit(source) {
  if (source !== "system/windows.cc") return { source, flags: [] };
  const functions = Object.values(nodeApi().symbols.v8).flat();
  return { source, flags: [`-DNODE_API_IMPORTS=${functions.map((name) => `IMPORT(${name})`).join("")}`] };
}

async function compile(unit, { compiler, common, folder, needsAll }) {
  const flags = [...common, ...unit.flags];
  const name = unit.table ?? basename(unit.source, ".cc");
  const object = join(folder, `${name}-${digest(flags, includedFiles(unit.source))}.o`);
  try {
    if (!existsSync(object))
      await produce(object, compiler, [...flags, "-I.", "-isystem", nodeApi().include_dir, "-c", unit.source]);
    return [{ ...unit, object }];
  } catch (error) {
    if (unit.isOptional && !needsAll) return [];
    throw error;
  }
}

async function compileAll(units, job) {
  const queue = [...units];
  const built = [];
  const work = async () => {
    while (queue.length > 0) built.push(...(await compile(queue.shift(), job)));
  };
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), 8) }, work));
  return built.sort((a, b) => a.object.localeCompare(b.object));
}

/** Compiles every file, or those that pass `only`. Objects are kept in `cache` under a hash of what went into them. */
export async function buildObjects(options = {}, cache = join(packageRoot(), "build", "objects")) {
  const { target = hostTarget(), compiler = findCompiler(target), only = () => true } = options;
  const { tables, flags, platform } = settingsOf(options);
  // A home folder may be shared between architectures, and objects of two compilers need not link.
  const folder = join(cache, `${platform}-${digest(compiler.identity, [])}`);
  const job = { compiler, common: [...flags, ...compiler.flags], folder, needsAll: flags.includes("-Werror") };
  const chooser = "core/paths.cc";
  const plain = sourceFiles().filter((file) => file.endsWith(".cc") && !file.startsWith("isa/") && file !== chooser);
  const units = await compileAll([...tables, ...plain.map(plainUnit)].filter(only), job);
  const available = units.filter((unit) => unit.table).map((unit) => `-DHAS_${unit.table}`);
  return [...units, ...(await compile({ source: chooser, flags: available }, job))];
}

const LINK_FLAGS = {
  darwin: ["-undefined", "dynamic_lookup"],
  // The thread pool outlives a worker thread that loaded the addon, so its code must never be unmapped.
  linux: ["-Wl,-z,nodelete"],
  win32: [],
};

/** Builds the addon unless it is there already, and returns its path. */
export async function buildAddon(options = {}, paths = addonPaths(options)) {
  const existing = paths.find(existsSync);
  if (existing) return existing;
  const { target = hostTarget(), compiler = findCompiler(target) } = options;
  const output = paths.find((path) => isWritable(dirname(path)));
  if (!output) throw new Error(`neither ${paths.map(dirname).join(" nor ")} can be written`);
  const units = await buildObjects({ ...options, compiler }, join(dirname(output), "objects"));
  const flags = [...(compiler.linkFlags ?? settingsOf(options).flags), "-shared"];
  const system = LINK_FLAGS[target.platform] ?? LINK_FLAGS.linux;
  await produce(output, compiler, [...flags, ...system, ...units.map((unit) => unit.object)]);
  return output;
}

export { findCompiler, hostTarget, packageRoot };
export { prebuiltName, runningFile } from "./targets.js";
