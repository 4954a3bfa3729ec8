import { z } from "zod";
import { engineInfo, memoryStats } from "../backend/index.js";
import { DEFAULT_GRAIN } from "../distributed/planning/plan-shards.js";
import { CPU_PROFILE, type DeviceProfile, gaudiProfile } from "../precision/index.js";
import { parseOptions } from "../support/options.js";

function describeEngine(): string {
  const { engine, isa, threads } = engineInfo();
  const details = [isa, threads && `${threads} ${threads === 1 ? "thread" : "threads"}`].filter(Boolean);
  return `${engine} engine${details.length > 0 ? ` (${details.join(", ")})` : ""}`;
}

/** The hardware that a run targets: its number formats and its memory statistics. */
export abstract class Accelerator {
  abstract readonly name: string;
  readonly profile: DeviceProfile = CPU_PROFILE;
  /** Tensor-parallel shards are multiples of this width, unless the strategy or the environment says otherwise. */
  readonly shardGrain: number = DEFAULT_GRAIN;

  /** Runs before each fit, validate, test or predict. */
  setup(): void {}

  teardown(): void {}

  /** The start-up line. */
  describe(): string {
    return `${this.name}, on the ${describeEngine()}`;
  }

  /** The allocator's counters, under Gaudi's ten keys. */
  getDeviceStats(): Record<string, number> {
    return { ...memoryStats() };
  }
}

export class CPUAccelerator extends Accelerator {
  static readonly options = z.strictObject({});
  readonly name: string = "cpu";

  constructor(options?: z.input<typeof CPUAccelerator.options>) {
    super();
    parseOptions("CPUAccelerator", CPUAccelerator.options, options);
  }
}

/** Computes with Gaudi's number formats, op lists and scales on the CPU. No card is used. */
export class HPUAccelerator extends Accelerator {
  static readonly options = z.strictObject({
    generation: z.enum(["gaudi2", "gaudi3"]).default("gaudi2").describe("The Gaudi whose numerics are emulated"),
  });
  readonly name: string = "hpu";
  readonly generation: "gaudi2" | "gaudi3";
  override readonly profile: DeviceProfile;
  /** DeepSpeed's for inference, so that shards have the widths that they have there. */
  override readonly shardGrain: number = 64;

  constructor(options?: z.input<typeof HPUAccelerator.options>) {
    super();
    this.generation = parseOptions("HPUAccelerator", HPUAccelerator.options, options).generation;
    this.profile = gaudiProfile(this.generation);
  }

  /** One emulated device, which uses every core. */
  static autoDeviceCount(): number {
    return 1;
  }

  override describe(): string {
    const card = this.generation === "gaudi2" ? "Gaudi2" : "Gaudi3";
    return `hpu, with ${card} numerics emulated on the CPU by the ${describeEngine()}`;
  }
}
