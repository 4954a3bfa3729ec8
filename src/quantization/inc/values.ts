/** How INC's configs spell values. */
import { z } from "zod";

/** One of `names`, in any letter case. */
export function anyCase<const Name extends string>(names: readonly Name[]) {
  const spell = (value: string) =>
    (typeof value === "string" && names.find((name) => name.toLowerCase() === value.trim().toLowerCase())) || value;
  return z.preprocess(spell, z.enum(names));
}

export const flag = z.union([z.boolean(), z.stringbool({ truthy: ["true"], falsy: ["false"] })], {
  error: "expected true or false",
});

/** A class's name without its module: "torch.nn.Linear" is "Linear". */
export const bareType = (type: string): string => type.trim().split(".").at(-1) as string;
