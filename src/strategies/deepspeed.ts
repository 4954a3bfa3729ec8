import { z } from "zod";
import { HPUPrecisionPlugin, PrecisionPlugin } from "../plugins/index.js";
import { UsageError, warnOnce } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { type DeepSpeedConfig, readDeepSpeedConfig } from "./deepspeed/config.js";
import { presetOf } from "./deepspeed/preset.js";
import { ParallelStrategy } from "./parallel.js";
import { parallelOptions } from "./parallel/plan.js";
import { type Hardware, requireHpu } from "./strategy.js";
import { tensorParallelPlan } from "./tensor-parallel.js";

const idle = (what: string) => z.boolean().optional().describe(`Has no effect: ${what}`);
const IN_HOST_MEMORY = "everything is in the CPU's memory already";

/** What Lightning's examples pass, and what changes no number. */
const idleOptions = {
  offloadOptimizer: idle(IN_HOST_MEMORY),
  offloadParameters: idle(IN_HOST_MEMORY),
  cpuCheckpointing: idle(IN_HOST_MEMORY),
  replaceWithKernelInject: idle("the kernels are always ours"),
  enableCudaGraph: idle("there is no CUDA"),
  replaceMethod: z.string().optional().describe("Has no effect: the kernels are always ours"),
  injectionPolicy: z
    .looseObject({})
    .optional()
    .describe("Has no effect: a model's tensorParallelPlan() says how it is split"),
};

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
    zeroOptimization: z.boolean().optional().describe("false is stage 0"),
    tensorParallel: z
      .strictObject({ tpSize: z.int().positive() })
      .optional()
      .describe("tpSize is how many ranks share a model"),
    dtype: z
      .string()
      .optional()
      .describe("bfloat16 or float16 sets that mixed precision; float32 leaves it to the Trainer"),
    ...parallelOptions,
    ...idleOptions,
  });
  readonly name: string = "deepspeed";
  readonly stage: 0 | 1 | 2 | 3;
  readonly #config: DeepSpeedConfig;
  readonly #leavesClippingOpen: boolean;

  constructor(options?: z.input<typeof DeepSpeedStrategy.options>) {
    const settings = parseOptions(new.target.name, DeepSpeedStrategy.options, options);
    const { config: given, timeout, parallelDevices, zeroOptimization, tensorParallel, dtype } = settings;
    if (zeroOptimization === false && settings.stage)
      throw new UsageError(`stage is ${settings.stage}, but zeroOptimization is false. Remove one of the two.`);
    const stage = zeroOptimization === false ? 0 : settings.stage;
    const unused = Object.keys(idleOptions).filter((name) => Reflect.get(settings, name));
    if (unused.length > 0) warnOnce(`${new.target.name}: these options have no effect here: ${unused.join(", ")}.`);
    const inOptions = readDeepSpeedConfig({
      dtype,
      tensor_parallel: tensorParallel && { tp_size: tensorParallel.tpSize },
    });
    const inFile = given === undefined ? {} : readDeepSpeedConfig(given);
    const twice = (["dtype", "tensor_parallel"] as const).find((key) => inOptions[key] && inFile[key]);
    if (twice)
      throw new UsageError(`Both ${new.target.name}'s options and its config set ${twice}. Set it in one place.`);
    const config: DeepSpeedConfig = { ...inOptions, ...inFile };
    const configured = config.zero_optimization?.stage;
    if (stage !== undefined && configured !== undefined && stage !== configured)
      throw new UsageError(`stage is ${stage}, but the config's zero_optimization.stage is ${configured}. Set one.`);
    // A config without ZeRO means none, as in DeepSpeed. No config at all means stage 2, as in Lightning.
    const zeroStage = stage ?? configured ?? (zeroOptimization || (given === undefined && !tensorParallel) ? 2 : 0);
    const { autotp_size: size = 0, tp_grain_size: grain } = config.tensor_parallel ?? {};
    super({
      timeout,
      parallelDevices,
      zeroStage,
      tensorParallel: size > 1 ? tensorParallelPlan({ size, grain }) : undefined,
    });
    this.stage = zeroStage;
    this.#config = config;
    this.#leavesClippingOpen =
      given !== undefined && config.gradient_clipping === undefined && !config.auto?.includes("gradient_clipping");
  }

  override connect(hardware: Hardware): void {
    super.connect(hardware);
    this.preset = presetOf(this.#config, this.worldSize / this.tensorSize, hardware.accumulateGradBatches ?? 1);
    if (!this.#leavesClippingOpen) return;
    this.preset.ifNotClipped =
      "The DeepSpeed config has no gradient_clipping, so nothing is clipped. DeepSpeed clips at 1.0 since June 2026: set it to 1.0, or to 0.";
  }
}

/** Lightning's name for it on Gaudi. */
export class HPUDeepSpeedStrategy extends DeepSpeedStrategy {
  override readonly name: string = "hpu_deepspeed";

  override connect(hardware: Hardware): void {
    requireHpu(this, hardware.accelerator);
    super.connect(hardware);
  }
}

/** Lightning's names. Every precision plugin agrees across ranks, so these add nothing to their parents. */
export class DeepSpeedPrecisionPlugin extends PrecisionPlugin {}
export class HPUDeepSpeedPrecisionPlugin extends HPUPrecisionPlugin {}
