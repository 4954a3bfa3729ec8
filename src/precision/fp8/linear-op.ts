/** A linear layer's three products in FP8: the output, the input's gradient and the weight's gradient. */
import * as tf from "@tensorflow/tfjs";
import { afterBackward } from "../../backend/backward.js";
import { differentiable, isRecordingGradients, withoutGradients } from "../../backend/engine-hook.js";
import { asMatrix, gradientStorage, sumRows } from "../../backend/fused/gradients.js";
import { originOf } from "../../backend/fused/origins.js";
import { product } from "../../backend/fused/product.js";
import { isRecomputing, rememberedForRecomputation } from "../../backend/recompute.js";
import { autocastState } from "../autocast.js";
import { fp8StateOf, type Scalers } from "./layer-state.js";
import type { Fp8Cast, Fp8Role } from "./recipe.js";
import type { Fp8Region } from "./region.js";
import { castMatrix, planCast, scaledProduct, type ScaledMatrix } from "./scaled-matrix.js";
import { reportCast, reportOutput } from "./statistics.js";

type Axis = 0 | 1;
const across = (axis: Axis): Axis => (axis === 0 ? 1 : 0);
const isTensorwise = (plan: Fp8Cast) => typeof plan.scale === "number";

export interface LinearCall {
  layer: object;
  x: tf.Tensor;
  weight: tf.Tensor;
  bias?: tf.Tensor;
  /** The weight's axis of input features. */
  inputAxis: Axis;
}

type Fp8LinearCall = LinearCall & { region: Fp8Region };

/** What the tape holds for the weight's gradient, and how to make the FP8 input from it. */
interface HeldInput {
  tensors: tf.Tensor[];
  open(saved: tf.Tensor[]): ScaledMatrix;
}

/** Layers that read one tensor at one scale, as the query, key and value projections do, share its bytes. */
const recentCasts = new WeakMap<tf.Tensor, { key: string; cast: ScaledMatrix }>();

class Fp8Pass {
  private readonly scalers: Scalers;
  private readonly isTraining = isRecordingGradients();
  private readonly isRecomputation = isRecomputing();

  constructor(private readonly call: Fp8LinearCall) {
    this.scalers = fp8StateOf(call.layer).scalersFor(call.region.recipe, call.region.device);
  }

  /** A recomputation gets the scale of the first run, even if it has been updated since. */
  private plan(role: Fp8Role, matrix: tf.Tensor, axis: Axis): Fp8Cast {
    let fresh: Fp8Cast | undefined;
    const logged = rememberedForRecomputation(() => {
      fresh = planCast(this.scalers[role], matrix, axis);
      return isTensorwise(fresh) ? fresh : undefined;
    });
    return fresh ?? logged ?? planCast(this.scalers[role], matrix, axis);
  }

  private cast(matrix: tf.Tensor, plan: Fp8Cast): ScaledMatrix {
    return castMatrix(matrix, plan, this.call.region.device);
  }

  /** One scale serves both axes. Rows and blocks differ between them, so those need a plan of their own. */
  private castAlong(role: Fp8Role, matrix: tf.Tensor, axis: Axis, earlier: Fp8Cast): ScaledMatrix {
    return this.cast(matrix, isTensorwise(earlier) ? earlier : planCast(this.scalers[role], matrix, axis));
  }

  private note(role: Fp8Role, source: tf.Tensor, plan: Fp8Cast, cast: ScaledMatrix): void {
    if (this.isRecomputation && role !== "gradOutput") return;
    const { layer, region } = this.call;
    reportCast(layer, role, { source, plan, cast, device: region.device });
    if (!this.isTraining) return;
    this.scalers[role].record?.(cast.amax);
    region.pending.scalers.add(this.scalers[role]);
    if (role === "gradOutput" && !region.isFlushedByOwner) afterBackward(region.pending.flush);
  }

  private castInput(matrix: tf.Tensor, plan: Fp8Cast): ScaledMatrix {
    if (!isTensorwise(plan) || plan.stochasticRounding) return this.cast(matrix, plan);
    const { x, region } = this.call;
    const key = `${plan.storage} ${plan.scale} ${region.device.name}`;
    const recent = recentCasts.get(x);
    if (recent?.key === key && !recent.cast.data.isDisposed && !(x instanceof tf.Variable)) return recent.cast;
    const cast = this.cast(matrix, plan);
    recentCasts.set(x, { key, cast });
    return cast;
  }

  private holdInput(matrix: tf.Tensor, plan: Fp8Cast, cast: ScaledMatrix): HeldInput {
    const origin = originOf(this.call.x);
    if (origin) {
      return {
        tensors: origin.inputs,
        open: (saved) => this.castAlong("input", asMatrix(origin.recompute(saved)), 0, plan),
      };
    }
    const held = isTensorwise(plan) ? cast : this.castAlong("input", matrix, 0, plan);
    const tensors = held.inverses ? [held.data, held.inverses] : [held.data];
    return { tensors, open: ([data, inverses]) => ({ ...held, data, inverses }) };
  }

  run(): tf.Tensor {
    const { layer, x, weight, bias, inputAxis } = this.call;
    const { enabled, dtype } = autocastState.value;
    let held: HeldInput | undefined;
    let weightPlan!: Fp8Cast;
    // What is held stays in the caller's scope, where the next layer can find it.
    const [y] = withoutGradients(() =>
      tf.tidy(() => {
        const matrix = asMatrix(x);
        const inputPlan = this.plan("input", matrix, 1);
        weightPlan = this.plan("weight", weight, inputAxis);
        const [input, weights] = [this.castInput(matrix, inputPlan), this.cast(weight, weightPlan)];
        this.note("input", matrix, inputPlan, input);
        this.note("weight", weight, weightPlan, weights);
        const rows = scaledProduct([input, 1], [weights, inputAxis], enabled ? dtype : gradientStorage(x), bias);
        const reference = { transposeB: inputAxis === 1, precision: "bfloat16", output: "bfloat16" } as const;
        if (!this.isRecomputation) reportOutput(layer, rows, () => product({ a: matrix, b: weight, bias }, reference));
        if (this.isTraining) held = this.holdInput(matrix, inputPlan, input);
        return [tf.reshape(rows, [...x.shape.slice(0, -1), rows.shape[1] as number]), ...(held?.tensors ?? [])];
      }),
    );
    if (!held) return y;
    const { tensors, open } = held;
    const output = differentiable(
      bias ? { x, weight, bias } : { x, weight },
      (save) => (save([weight, ...tensors]), tf.clone(y)),
      (dy, [savedWeight, ...saved]) => this.backward(asMatrix(dy), savedWeight, weightPlan, () => open(saved)),
    );
    y.dispose();
    return output;
  }

  /** The weight is cast again, to the same values, because a copy would cost a byte for each parameter. */
  private backward(dy: tf.Tensor, weight: tf.Tensor, weightPlan: Fp8Cast, openInput: () => ScaledMatrix) {
    const { x, inputAxis } = this.call;
    const plan = planCast(this.scalers.gradOutput, dy, 1);
    const gradient = this.cast(dy, plan);
    this.note("gradOutput", dy, plan, gradient);
    return {
      x: () => {
        const weights = this.castAlong("weight", weight, across(inputAxis), weightPlan);
        return tf.reshape(scaledProduct([gradient, 1], [weights, across(inputAxis)], gradientStorage(x)), x.shape);
      },
      weight: () => {
        const byColumn = isTensorwise(plan) ? gradient : this.castAlong("gradOutput", dy, 0, plan);
        const [left, right] = inputAxis === 1 ? [byColumn, openInput()] : [openInput(), byColumn];
        return scaledProduct([left, 0], [right, 0], "float32");
      },
      bias: () => sumRows(dy),
    };
  }
}

export function fp8Linear(call: Fp8LinearCall): tf.Tensor {
  return new Fp8Pass(call).run();
}
