/** What a measuring run keeps of one module's tensors. */
import * as tf from "@tensorflow/tfjs";
import { dirname, join } from "node:path";
import { saveSafetensors } from "../../io/index.js";
import { UsageError } from "../../support/errors.js";
import type { FP8Config } from "./config.js";
import { currentPlace, rankSuffix } from "./file-names.js";
import { amaxOf, inFloat32, roundTo } from "./numerics.js";
import { KINDS } from "./patched-modules.js";
import type { Measurement } from "./stats-files.js";
import { weightOf, type Points, type Target } from "./targets.js";

export class ModuleObserver implements Points {
  /** How often the module has run. */
  calls = 0;
  readonly #inputs: number[][] = [];
  readonly #outputs: number[][] = [];

  constructor(
    readonly target: Target,
    private readonly config: FP8Config,
  ) {}

  readonly input = (index: number, x: tf.Tensor): tf.Tensor => {
    const axis = this.target.patch.kind === "matmul" && index === 1 && x.rank > 1 ? x.rank - 2 : -1;
    this.#inputs[index] = this.#observe(`input${index}`, x, axis, this.#inputs[index]);
    return x;
  };

  readonly output = (index: number, y: tf.Tensor): tf.Tensor => {
    const isExcluded = ["OUTPUT", "ALL"].includes(this.config.settings.measure_exclude);
    if (isExcluded && KINDS[this.target.patch.kind].outputs === 0) return y;
    this.#outputs[index] = this.#observe(`output${index}`, y, -1, this.#outputs[index]);
    return y;
  };

  /** The weight is read now, so a checkpoint that was loaded after `prepare` counts. */
  measurement(): Measurement {
    const { name, patch } = this.target;
    const { inputs, outputs } = KINDS[patch.kind];
    const isWhole = (seen: number[][], count: number) => seen.length >= count && !seen.includes(undefined as never);
    if (!isWhole(this.#inputs, inputs) || !isWhole(this.#outputs, outputs)) {
      throw new UsageError(
        `"${name}" is a ${patch.kind} module, so its patched forward must pass on ${inputs} inputs and ${outputs} outputs.`,
      );
    }
    const weight = weightOf(this.target);
    const measured = weight && this.#observe("weight", weight, patch.outputAxis ?? 0);
    return { inputs: [...this.#inputs], outputs: [...this.#outputs], weight: measured };
  }

  #observe(role: string, x: tf.Tensor, axis: number, earlier?: number[]): number[] {
    const { observer } = this.config.settings;
    if (observer === "shape") return x.shape;
    if (observer === "save") this.#save(role, x);
    const amax = Array.from(this.#amax(x, observer === "maxabs_per_channel" ? axis : undefined), (value) =>
      observer === "maxabs_per_channel" ? value : roundTo(this.config.storage, value),
    );
    const tensor = `The ${role} of "${this.target.name}"`;
    if (!amax.every(Number.isFinite)) {
      throw new UsageError(
        `${tensor} holds NaN or infinity, which no scale fits. Check the data, the weights and hp_dtype.`,
      );
    }
    if (earlier && earlier.length !== amax.length) {
      throw new UsageError(
        `${tensor} had ${earlier.length} channels and now has ${amax.length}. Use the observer "maxabs", or blocklist it.`,
      );
    }
    return earlier ? amax.map((value, i) => Math.max(value, earlier[i])) : amax;
  }

  #amax(x: tf.Tensor, axis?: number): Float32Array {
    const amax = amaxOf(x, axis);
    const isMasked = this.target.patch.kind === "softmax" && amax.some((value) => value > 1e38);
    return isMasked ? inFloat32(() => amaxOf(tf.where(tf.less(x, -1e38), 0, x), axis)) : amax;
  }

  #save(role: string, x: tf.Tensor): void {
    const step = role === "weight" ? 0 : this.calls;
    const name = `${this.target.name.replace(/[^\p{L}\p{N}._-]/gu, "_")}_${role}_iter${step}${rankSuffix(currentPlace())}`;
    saveSafetensors(join(dirname(this.config.settings.dump_stats_path), "tensors", `${name}.safetensors`), {
      [role]: x,
    });
  }
}
