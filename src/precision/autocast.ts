import { z } from "zod";
import type { HalfStorage } from "../backend/formats.js";
import { precisionPolicy } from "../backend/kernel-precision.js";
import { Scoped } from "../backend/scoped.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { CPU_PROFILE, deviceSchema, type DeviceProfile } from "./devices.js";
import { dtypeAmong } from "./dtypes.js";
import { chooseOpLists, listPolicy, opListOptions, type OpListOptions } from "./op-lists.js";
import { runScope, scopeDecorator, type Enter, type ScopeDecorator } from "./scopes.js";

const autocastOptions = z.strictObject({
  enabled: z.boolean().default(true),
  dtype: dtypeAmong(["bfloat16", "float16", "float32"]).optional(),
  device: deviceSchema.optional(),
  /** PyTorch's name for `device`. */
  deviceType: deviceSchema.optional(),
  ...opListOptions,
});

type AutocastSettings = Partial<Omit<AutocastState, "suspendsFp8">> & { enabled: boolean };

function settingsOf(options?: AutocastOptions): AutocastSettings {
  const { enabled, dtype, device, deviceType, ...lists } = parseOptions("autocast", autocastOptions, options);
  if (device && deviceType) throw new UsageError("autocast: deviceType is another name for device. Keep one.");
  const precision = dtype === "float32" ? { enabled: false } : { enabled, dtype };
  return { ...precision, device: device ?? deviceType, ...lists };
}

/** What is left out comes from the scope around this one; at the outermost, bfloat16 with the CPU's lists. */
export type AutocastOptions = z.input<typeof autocastOptions>;

export interface AutocastState extends OpListOptions {
  enabled: boolean;
  dtype: HalfStorage;
  device: DeviceProfile;
  /** Turning autocast off asks for float32, so it turns FP8 off too. */
  suspendsFp8: boolean;
}

export const autocastState = new Scoped<AutocastState>({
  enabled: false,
  dtype: "bfloat16",
  device: CPU_PROFILE,
  suspendsFp8: false,
});

export function enterAutocast<Result>(options: AutocastSettings, fn: () => Result): Result {
  const outer = autocastState.value;
  const { enabled, dtype = outer.dtype, device = outer.device } = options;
  const { lowerList = outer.lowerList, fp32List = outer.fp32List } = options;
  const state = { enabled, dtype, device, lowerList, fp32List, suspendsFp8: !enabled };
  const policy = enabled ? listPolicy(chooseOpLists(device, state), dtype) : null;
  return autocastState.with(state, () => precisionPolicy.with(policy, fn));
}

/**
 * Runs `fn` with each op in the precision that the device's lists give it. Scopes nest to any depth, and an op's
 * backward pass runs in the precision of its forward pass. Without `fn`, returns a method decorator.
 */
export function autocast<Result>(options: AutocastOptions, fn: () => Result): Result;
export function autocast(options?: AutocastOptions): ScopeDecorator;
export function autocast<Result>(options?: AutocastOptions, fn?: () => Result): Result | ScopeDecorator {
  if (typeof options === "function" || typeof options === "string") {
    throw new UsageError(
      'autocast takes its options first, as in autocast({ dtype: "bfloat16" }, fn) or autocast({}, fn).',
    );
  }
  const parsed = settingsOf(options);
  const enter: Enter = (inner) => enterAutocast(parsed, inner);
  return fn === undefined ? scopeDecorator("autocast", enter) : runScope("autocast", enter, fn);
}

export function isAutocastEnabled(): boolean {
  return precisionPolicy.value !== null;
}
