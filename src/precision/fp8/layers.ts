import type * as tf from "@tensorflow/tfjs";
import { checkLinear } from "../../backend/fused/ops.js";
import { changeLayer, hasChange, isChangedTo, type Part, type Undo } from "../../nn/changes.js";
import { Linear, type LinearOptions } from "../../nn/index.js";
import { biasOf, declareLinear, plainWeightOf, runLinearAs, weightFieldOf } from "../../nn/linear-layers.js";
import { namedParts, type Model } from "../../nn/parts.js";
import { int8Linear } from "../int8/linear-op.js";
import { Int8MixedPrecision } from "../int8/recipe.js";
import { fp8StateOf, type Fp8LayerState } from "./layer-state.js";
import { fp8Linear } from "./linear-op.js";
import { activeRegion } from "./region.js";
import { watchers, type Fp8Statistics } from "./statistics.js";

export const isFp8Layer = (layer: unknown): boolean => hasChange(layer, "fp8");

/** The layer's output in 8 bits, as the region's recipe says, or nothing outside a region. */
function runInFp8(layer: Part, args: unknown[]): tf.Tensor | undefined {
  const region = activeRegion();
  if (!region) return undefined;
  const [weight, bias] = [plainWeightOf(layer), biasOf(layer)];
  const inputAxis = weightFieldOf(layer) === "weight" ? 1 : 0;
  return runLinearAs(layer, args, (x) => {
    if (inputAxis === 1) checkLinear(x, weight, bias);
    const call = { layer, x, weight, bias, inputAxis } as const;
    const { recipe } = region;
    if (recipe instanceof Int8MixedPrecision) return int8Linear(call, recipe);
    return fp8Linear({ ...call, region: { ...region, recipe } });
  });
}

/** A `Linear` that multiplies in FP8 inside `fp8Autocast`, and is a plain one outside. A converted one is an instance too. */
export class Fp8Linear extends Linear {
  static override [Symbol.hasInstance](value: unknown): boolean {
    return isChangedTo(this, value);
  }

  constructor(inFeatures: number, outFeatures: number, options?: LinearOptions) {
    super(inFeatures, outFeatures, options);
    // `forward` does the work here, so that a subclass can reach it through `super`.
    changeLayer(this, { kind: "fp8", type: new.target });
  }

  /** The scales and amax histories. A Trainer checkpoints them by itself. */
  get fp8State(): Fp8LayerState {
    return fp8StateOf(this);
  }

  override forward(x: tf.Tensor): tf.Tensor {
    return (isFp8Layer(this) && runInFp8(this, [x])) || super.forward(x);
  }
}
declareLinear(Fp8Linear, "weight");

/** Makes any linear layer behave as an `Fp8Linear`. */
export function enableFp8(layer: Part): Undo {
  return changeLayer(layer, {
    kind: "fp8",
    type: layer instanceof Linear ? Fp8Linear : undefined,
    members: { fp8State: { get: () => fp8StateOf(layer) } },
    around: (next, args) => runInFp8(layer, args) ?? next(...args),
  });
}

export function namedFp8Layers(model: Model): [string, object][] {
  return namedParts(model).filter(([, part]) => isFp8Layer(part));
}

/** Reports on every FP8 cast and output of the model's layers, until the returned function is called. It is slow. */
export function watchFp8(model: Model, listener: (layerName: string, statistics: Fp8Statistics) => void): () => void {
  const names = new Map(namedParts(model).map(([name, layer]): [object, string] => [layer, name]));
  const watcher = (layer: object, statistics: Fp8Statistics) => {
    const name = names.get(layer);
    if (name !== undefined) listener(name, statistics);
  };
  watchers.add(watcher);
  return () => void watchers.delete(watcher);
}
