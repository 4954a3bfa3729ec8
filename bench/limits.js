import { execFileSync } from "node:child_process";
import { fileURLToPath } from "node:url";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const PROGRAM = here("../build/limits");

let isBuilt = false;

/** The machine's ceilings at this moment: see peers/limits.cc. Under TRENCADIS_ISA=avx2, those of AVX2. */
export function measureLimits() {
  const target = process.env.TRENCADIS_ISA === "avx2" ? "haswell" : "native";
  const flags = ["-O2", `-march=${target}`, "-ffp-contract=fast", "-pthread"];
  if (!isBuilt) execFileSync(process.env.CXX || "c++", [...flags, here("peers/limits.cc"), "-o", PROGRAM]);
  isBuilt = true;
  return JSON.parse(execFileSync(PROGRAM));
}

/** The best of a few readings, since a neighbour on the machine can only lower one. */
export function bestLimits() {
  const readings = Array.from({ length: 3 }, measureLimits);
  return Object.fromEntries(
    Object.keys(readings[0]).map((key) => [key, Math.max(...readings.map((each) => each[key]))]),
  );
}

/** The least time that a workload's arithmetic, or its reading of weights, could take in a precision. */
export function leastMilliseconds({ gigaflop, gigabytes }, precision = "32-true", limits) {
  if (gigabytes) return (1e3 * gigabytes[precision]) / limits.read_gb_s;
  const half = limits.bf16_gflops || limits.fp32_gflops;
  const rate = { "32-true": limits.fp32_gflops, "int8-mixed": limits.int8_vnni_gops || limits.int8_avx2_gops }[
    precision
  ];
  return (1e3 * gigaflop) / (rate || half);
}
