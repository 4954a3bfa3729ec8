import { z } from "zod";
import { parseOptions } from "../../support/options.js";

const inInt8 = (product: string) => z.boolean().default(true).describe(`Compute ${product} in int8, or else in bf16.`);

/** The recipe of `int8-mixed`, after torchao's `Int8MixedPrecisionTrainingConfig`. It has no state. */
export class Int8MixedPrecision {
  static readonly options = z.strictObject({
    output: inInt8("a layer's output"),
    gradInput: inInt8("the gradient of its input"),
    gradWeight: inInt8("the gradient of its weight"),
  });

  readonly options: z.output<typeof Int8MixedPrecision.options>;

  constructor(options?: z.input<typeof Int8MixedPrecision.options>) {
    this.options = parseOptions("Int8MixedPrecision", Int8MixedPrecision.options, options);
  }
}
