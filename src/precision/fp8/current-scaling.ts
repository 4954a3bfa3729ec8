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

/** Keeps the scale of an all-zero tensor finite. */
const SMALLEST_AMAX = 1e-12;

/** Scales each tensor by its own amax, as torchao's float8 training does. */
export class CurrentScaling implements Fp8Recipe {
  static readonly options = z.strictObject({
    granularity: z
      .enum(["tensorwise", "rowwise"])
      .default("tensorwise")
      .describe("One scale a tensor, or one for each slice along the summed axis."),
    fp8Format: formatSchema.optional().describe(`${FORMAT_HELP} The default is HYBRID, or E4M3 if rowwise.`),
    powerOfTwo: z.boolean().optional().describe("Round scales down to powers of two. The default is on if rowwise."),
    stochasticRounding: stochasticRoundingSchema,
  });

  readonly options: z.output<typeof CurrentScaling.options>;

  constructor(options?: z.input<typeof CurrentScaling.options>) {
    this.options = parseOptions("CurrentScaling", CurrentScaling.options, options);
  }

  createScaler(role: Fp8Role, device: DeviceProfile): Fp8Scaler {
    const isRowwise = this.options.granularity === "rowwise";
    const { fp8Format = isRowwise ? "E4M3" : "HYBRID", powerOfTwo = isRowwise } = this.options;
    const storage = storageFor(fp8Format, role);
    const stochasticRounding = this.options.stochasticRounding && role === "gradOutput";
    const scaleFor = (amax: number) => {
      const scale = Math.fround(fp8Max(storage, device) / Math.max(amax, SMALLEST_AMAX));
      return powerOfTwo ? powerOfTwoBelow(scale) : scale;
    };
    return {
      plan(operand) {
        if (!isRowwise) return { storage, stochasticRounding, scale: scaleFor(operand.amax()[0]) };
        const block = blockAlong(operand, operand.shape[operand.summedAxis]);
        return { storage, stochasticRounding, block, scale: operand.amax(block).map(scaleFor) };
      },
    };
  }

  settings(): State {
    return describeSettings(this.options);
  }
}
