import { z } from "zod";

export const PRECISIONS = ["32-true", "bf16-mixed", "16-mixed", "fp8", "int8-mixed"] as const;
export type Precision = (typeof PRECISIONS)[number];

/** The precisions that convert linear layers and run the rest in bf16, each with its name in messages. */
export const EIGHT_BIT_FORMATS: Partial<Record<Precision, string>> = { fp8: "FP8", "int8-mixed": "int8" };

const OTHER_NAMES = new Map<string, Precision>([
  ["32", "32-true"],
  ["bf16", "bf16-mixed"],
  ["16", "16-mixed"],
  ["int8", "int8-mixed"],
  ["transformer-engine", "fp8"],
]);

function fullName(value: Precision | "32" | "bf16" | "16" | "int8" | "transformer-engine" | 32 | 16): unknown {
  const name = typeof value === "string" || typeof value === "number" ? String(value).toLowerCase() : undefined;
  return name === undefined ? value : (OTHER_NAMES.get(name) ?? name);
}

export const precisionSchema = z.preprocess(fullName, z.enum(PRECISIONS));
