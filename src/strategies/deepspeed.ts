import { z } from "zod";
import type { Accelerator } from "../accelerators/index.js";
import { HPUPrecisionPlugin, PrecisionPlugin } from "../plugins/index.js";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { type DeepSpeedConfig, readDeepSpeedConfig } from "./deepspeed/config.js";
import { presetOf } from "./deepspeed/preset.js";
import { ParallelStrategy } from "./parallel.js";
import { parallelOptions } from "./parallel/plan.js";
import { requireHpu } from "./strategy.js";
import { tensorParallelPlan } from "./tensor-parallel.js";

/** Data parallelism with ZeRO, set up as in DeepSpeed. DeepSpeed itself is not used. */
export class DeepSpeedStrategy extends ParallelStrategy {
  static readonly options = z.strictObject({
    stage: z
      .literal([0, 1, 2, 3])
      .optional()
      .describe("1 slices the optimizer's state, 2 also the gradients, 3 also the weights; the config's, or else 2"),
    config: z
      .union([z.string().min(1), z.looseObject({})], { error: "expected a path or an object" })
      .optional()
      .meta({ path: true })
      .describe("A ds_config.json, or its contents"),
    ...parallelOptions,
  });
  readonly name: string = "deepspeed";
  readonly stage: 0 | 1 | 2 | 3;
  readonly #config: DeepSpeedConfig;

  constructor(options?: z.input<typeof DeepSpeedStrategy.options>) {
    const { stage, config: given, timeout } = parseOptions(new.target.name, DeepSpeedStrategy.options, options);
    const config = given === undefined ? {} : readDeepSpeedConfig(given);
    const configured = config.zero_optimization?.stage;
    if (stage !== undefined && configured !== undefined && stage !== configured)
      throw new UsageError(`stage is ${stage}, but the config's zero_optimization.stage is ${configured}. Set one.`);
    // A config without ZeRO means none, as in DeepSpeed. No config at all means stage 2, as in Lightning.
    const zeroStage = stage ?? configured ?? (given === undefined ? 2 : 0);
    const { autotp_size: size = 0, tp_grain_size: grain } = config.tensor_parallel ?? {};
    super({ timeout, zeroStage, tensorParallel: size > 1 ? tensorParallelPlan({ size, grain }) : undefined });
    this.stage = zeroStage;
    this.#config = config;
  }

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    super.connect(hardware);
    this.preset = presetOf(this.#config, this.worldSize / this.tensorSize);
  }
}

/** Lightning's name for it on Gaudi. */
export class HPUDeepSpeedStrategy extends DeepSpeedStrategy {
  override readonly name: string = "hpu_deepspeed";

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    requireHpu(this, hardware.accelerator);
    super.connect(hardware);
  }
}

/** Lightning's names. Every precision plugin agrees across ranks, so these add nothing to their parents. */
export class DeepSpeedPrecisionPlugin extends PrecisionPlugin {}
export class HPUDeepSpeedPrecisionPlugin extends HPUPrecisionPlugin {}
