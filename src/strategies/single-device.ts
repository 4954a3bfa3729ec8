import { z } from "zod";
import type { Accelerator } from "../accelerators/index.js";
import { parseOptions } from "../support/options.js";
import { requireHpu, Strategy } from "./strategy.js";

export class SingleDeviceStrategy extends Strategy {
  static readonly options = z.strictObject({});
  readonly name: string = "single_device";

  constructor(options?: z.input<typeof SingleDeviceStrategy.options>) {
    super();
    parseOptions(new.target.name, SingleDeviceStrategy.options, options);
  }
}

export class SingleHPUStrategy extends SingleDeviceStrategy {
  override readonly name: string = "hpu_single";

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    super.connect(hardware);
    requireHpu(this, hardware.accelerator);
  }
}
