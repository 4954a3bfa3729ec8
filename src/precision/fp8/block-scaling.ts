import { z } from "zod";
import { parseOptions } from "../../support/options.js";
import type { State } from "../../support/state.js";
import type { DeviceProfile } from "../devices.js";
import {
  blockAlong,
  describeSettings,
  FORMAT_HELP,
  formatSchema,
  fp8Max,
  powerOfTwoBelow,
  stochasticRoundingSchema,
  storageFor,
  type Fp8Recipe,
  type Fp8Role,
  type Fp8Scaler,
} from "./recipe.js";

const BLOCK_LENGTH = 32;
/** The inverse of the smallest E8M0 value, which an all-zero block gets. */
const LARGEST_SCALE = 2 ** 127;

/** MXFP8: every 32 values along the summed axis share a power-of-two scale, stored as one byte. */
export class MXFP8BlockScaling implements Fp8Recipe {
  static readonly options = z.strictObject({
    fp8Format: formatSchema.default("E4M3").describe(FORMAT_HELP),
    scaleRounding: z
      .enum(["up", "floor"])
      .default("up")
      .describe("How a block's exponent is chosen: up never clips, and floor is the OCP rule, which can."),
    stochasticRounding: stochasticRoundingSchema,
  });

  readonly options: z.output<typeof MXFP8BlockScaling.options>;

  constructor(options?: z.input<typeof MXFP8BlockScaling.options>) {
    this.options = parseOptions("MXFP8BlockScaling", MXFP8BlockScaling.options, options);
  }

  createScaler(role: Fp8Role, device: DeviceProfile): Fp8Scaler {
    const storage = storageFor(this.options.fp8Format, role);
    const stochasticRounding = this.options.stochasticRounding && role === "gradOutput";
    const max = fp8Max(storage, device);
    const topBinade = powerOfTwoBelow(max);
    const mayClip = this.options.scaleRounding === "floor";
    return {
      plan(operand) {
        const block = blockAlong(operand, BLOCK_LENGTH);
        const scale = operand.amax(block);
        for (let i = 0; i < scale.length; i++) {
          const amax = scale[i];
          const floor = amax === Infinity ? NaN : Math.min(topBinade / powerOfTwoBelow(amax), LARGEST_SCALE);
          scale[i] = mayClip || amax * floor <= max ? floor : floor / 2;
        }
        return { storage, stochasticRounding, block, scale };
      },
    };
  }

  settings(): State {
    return describeSettings(this.options);
  }
}
