import { z } from "zod";

const SPELLINGS = new Map(
  Object.entries({ bf16: "bfloat16", fp16: "float16", half: "float16", fp32: "float32", float: "float32" }),
);

function usualName(value: unknown): unknown {
  if (typeof value !== "string") return value;
  const name = value.toLowerCase().replace(/^torch\./, "");
  return SPELLINGS.get(name) ?? name;
}

/** One of these dtypes, which may also be spelt as in "bf16", "FP16" or "torch.float32". */
export const dtypeAmong = <const Name extends string>(names: readonly [Name, ...Name[]]) =>
  z.preprocess((value: Name | "bf16" | "fp16" | "fp32") => usualName(value), z.enum(names));
