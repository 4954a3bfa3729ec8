import { z } from "zod";
import { openScopes } from "../backend/engine-hook.js";
import type { HalfStorage } from "../backend/formats.js";
import type { KernelPrecision, PrecisionPolicy } from "../backend/kernel-precision.js";
import { readTextFile } from "../io/index.js";
import { messageOf, UsageError, warnOnce } from "../support/errors.js";
import { nearestName } from "../support/options.js";
import type { DeviceProfile, OpLists } from "./devices.js";
import { COMPOSITE_OPS, knownOps } from "./op-names.js";

const MAX_LIST_BYTES = 2 ** 20;

const listSchema = z.union([z.array(z.string()).readonly(), z.string().min(1).meta({ path: true })]).optional();

export const opListOptions = {
  lowerList: listSchema.describe("Ops that run in lower precision: names, or a file of them. Replaces the default."),
  fp32List: listSchema.describe("Ops that run in float32: names, or a file of them. Replaces the default."),
};

export type OpListOptions = z.output<z.ZodObject<typeof opListOptions>>;

const files = new Map<string, string[]>();

/** Names may be parted by lines, spaces, commas or semicolons, and `#` starts a comment. A file is read once. */
function readList(path: string, source: string): string[] {
  try {
    const text = () => readTextFile(path, { maxBytes: MAX_LIST_BYTES }).replace(/#.*/g, "");
    const names =
      files.get(path) ??
      text()
        .split(/[\s,;"']+/)
        .filter(Boolean);
    if (names.length === 0) warnOnce(`The op list ${path} is empty, and it replaces the default list.`);
    files.set(path, names);
    return names;
  } catch (error) {
    throw new UsageError(`The op list that ${source} names cannot be read. ${messageOf(error)}`);
  }
}

function chooseList(given: OpListOptions["lowerList"], option: string, variables: string[]) {
  if (given !== undefined) return typeof given === "string" ? readList(given, option) : given;
  const variable = variables.find((name) => process.env[name]);
  return variable === undefined ? undefined : readList(process.env[variable] as string, variable);
}

/** An option comes before the environment, and the environment before the device's own lists. */
export function chooseOpLists(device: DeviceProfile, { lowerList, fp32List }: OpListOptions): OpLists {
  const lower = chooseList(lowerList, "lowerList", ["PT_HPU_AUTOCAST_LOWER_PRECISION_OPS_LIST", "LOWER_LIST"]);
  const float32 = chooseList(fp32List, "fp32List", ["PT_HPU_AUTOCAST_FP32_OPS_LIST", "FP32_LIST"]);
  return { lower: lower ?? device.opLists.lower, float32: float32 ?? device.opLists.float32 };
}

const resolved = new WeakMap<readonly string[], Set<string>>();

export function targetsOf(names: readonly string[]): Set<string> {
  const targets = resolved.get(names) ?? new Set(names.flatMap(targetsOfName));
  resolved.set(names, targets);
  return targets;
}

function targetsOfName(name: string): string[] {
  const targets = knownOps().get(name.trim().toLowerCase());
  if (targets) return targets;
  const valid = [...knownOps().keys()];
  const nearest = valid.find((candidate) => candidate.startsWith(`${name}_`)) ?? nearestName(name, valid);
  const hint = nearest === undefined ? "Use PyTorch's or TensorFlow.js's name." : `Did you mean "${nearest}"?`;
  warnOnce(`"${name}" in an autocast op list is not a known op, so it has no effect. ${hint}`);
  return [];
}

const compositeScopes = new Map(Object.keys(COMPOSITE_OPS).map((op) => [`${op}__op`, op]));

type Policies = Partial<Record<HalfStorage, PrecisionPolicy>>;
const policies = new WeakMap<OpLists["lower"], WeakMap<OpLists["float32"], Policies>>();

/** The same lists give the same function, by which a replay knows that nothing has changed. */
export function listPolicy({ lower, float32 }: OpLists, dtype: HalfStorage): PrecisionPolicy {
  const withLower = policies.get(lower) ?? new WeakMap<OpLists["float32"], Policies>();
  const withBoth = withLower.get(float32) ?? {};
  policies.set(lower, withLower.set(float32, withBoth));
  return (withBoth[dtype] ??= newPolicy(targetsOf(lower), targetsOf(float32), dtype));
}

/** An op on both lists runs in lower precision, as on Gaudi. */
function newPolicy(lower: Set<string>, float32: Set<string>, dtype: HalfStorage): PrecisionPolicy {
  return (kernel): KernelPrecision | undefined => {
    for (const { name } of openScopes()) {
      const op = compositeScopes.get(name);
      if (op !== undefined) return lower.has(op) && COMPOSITE_OPS[op] === kernel ? dtype : "float32";
    }
    if (lower.has(kernel)) return dtype;
    return float32.has(kernel) ? "float32" : undefined;
  };
}
