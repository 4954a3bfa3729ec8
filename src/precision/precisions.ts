import { z } from "zod";

export const PRECISIONS = ["32-true", "bf16-mixed", "16-mixed", "fp8"] as const;
export type Precision = (typeof PRECISIONS)[number];

const OTHER_NAMES = new Map<string, Precision>([
  ["32", "32-true"],
  ["bf16", "bf16-mixed"],
  ["16", "16-mixed"],
  ["transformer-engine", "fp8"],
]);

function fullName(value: Precision | "32" | "bf16" | "16" | "transformer-engine" | 32 | 16): unknown {
  const name = typeof value === "string" || typeof value === "number" ? String(value).toLowerCase() : undefined;
  return name === undefined ? value : (OTHER_NAMES.get(name) ?? name);
}

export const precisionSchema = z.preprocess(fullName, z.enum(PRECISIONS));
