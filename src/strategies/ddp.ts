import { z } from "zod";
import type { Accelerator } from "../accelerators/index.js";
import { parseOptions } from "../support/options.js";
import { ParallelStrategy } from "./parallel.js";
import { parallelOptions } from "./parallel/plan.js";
import { requireHpu } from "./strategy.js";

/** Each rank holds the whole model and trains on batches of its own. Gradients are averaged before each step. */
export class DDPStrategy extends ParallelStrategy {
  static readonly options = z.strictObject(parallelOptions);
  readonly name: string = "ddp";

  constructor(options?: z.input<typeof DDPStrategy.options>) {
    super(parseOptions(new.target.name, DDPStrategy.options, options));
  }
}

/** Lightning's name for it on Gaudi. */
export class HPUDDPStrategy extends DDPStrategy {
  override readonly name: string = "hpu_ddp";

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    requireHpu(this, hardware.accelerator);
    super.connect(hardware);
  }
}

/** The older of Lightning's two names. */
export class HPUParallelStrategy extends HPUDDPStrategy {
  override readonly name: string = "hpu_parallel";
}
