import * as tf from "@tensorflow/tfjs";
import { observeKernels } from "../../backend/index.js";
import type { Gradients } from "../../strategies/index.js";
import { UsageError } from "../../support/errors.js";
import { tensorsIn } from "../batch.js";
import type { Run } from "../run.js";

/** A loss or gradient became NaN or infinite. The optimizer has not applied it. */
export class NonFiniteError extends UsageError {
  override name = "NonFiniteError";

  constructor(
    message: string,
    /** The optimizer step that was being computed, counted from 1 as in the logs. */
    readonly step: number,
    /** The op that first gave a non-finite value, if one did. */
    readonly op?: string,
  ) {
    super(message);
  }
}

type Fault = "NaN" | "infinity";
type Origin = { fault: Fault; op?: string; description: string };

function faultIn(tensor: tf.Tensor): Fault | undefined {
  if (tensor.dtype !== "float32" || tensor.isDisposed) return undefined;
  const values = tensor.dataSync<"float32">();
  if (values.includes(NaN)) return "NaN";
  return values.includes(Infinity) || values.includes(-Infinity) ? "infinity" : undefined;
}

/** Follows bad values from op to op, so that a harmless infinity, such as an attention mask's, is not blamed. */
function traceOrigin({ module }: Run, batch: unknown, rerun: () => tf.Tensor): Origin | undefined {
  const origins = new WeakMap<object, Origin>();
  const mark = (tensor: tf.Tensor, description: string, op?: string) => {
    const fault = faultIn(tensor);
    if (fault) origins.set(tensor.dataId, { fault, op, description: `${description} ${fault}` });
  };
  for (const tensor of tensorsIn(batch)) mark(tensor, "the batch itself holds");
  for (const [name, parameter] of module.namedParameters()) mark(parameter, `the parameter "${name}" already holds`);

  const stopObserving = observeKernels(({ name, inputs, outputs }) => {
    for (const output of outputs) {
      const fault = faultIn(output);
      if (!fault) continue;
      const causes = inputs.flatMap((input) => origins.get(input.dataId) ?? []);
      const cause = causes.find((each) => each.fault === "NaN") ?? causes[0];
      const shapes = inputs.map((input) => `[${input.shape}]`).join(", ");
      if (cause) origins.set(output.dataId, { ...cause, fault, op: cause.op ?? name });
      else mark(output, `the op ${name}${shapes && `, with inputs of shape ${shapes},`} was the first to give`, name);
    }
  });
  try {
    let origin: Origin | undefined;
    tf.tidy(() => void (origin = origins.get(rerun().dataId)));
    return origin;
  } finally {
    stopObserving();
  }
}

/** Running statistics and FP8 scales move in a forward pass, so they are put back after `work`. */
function withoutSideEffects<T>({ module, trainer }: Run, work: () => T): T {
  const copy = (value: unknown): unknown => {
    if (typeof value !== "object" || value === null) return value;
    if (value instanceof tf.Tensor) return tf.clone(value);
    if (value instanceof Float32Array || Array.isArray(value))
      return Array.isArray(value) ? value.map(copy) : value.slice();
    return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, copy(child)]));
  };
  const read = () => ({ weights: module.stateDict(), precision: trainer.precisionPlugin.stateDict() });
  let result!: T;
  tf.tidy(() => {
    const saved = copy(read()) as ReturnType<typeof read>;
    try {
      result = work();
    } finally {
      module.loadStateDict(saved.weights);
      trainer.precisionPlugin.loadStateDict(saved.precision);
    }
  });
  return result;
}

export function explainNonFiniteLoss(run: Run, loss: number, batch: unknown, rerun: () => tf.Tensor): NonFiniteError {
  const { globalStep, epoch, batchesDone } = run.trainer.progress;
  const origin = withoutSideEffects(run, () => traceOrigin(run, batch, rerun));
  const carrier =
    origin?.op && !origin.description.includes(origin.op) ? `, and ${origin.op} was the first op to pass it on` : "";
  const cause = origin ? `: ${origin.description}${carrier}` : ", but not when the batch was run again";
  return new NonFiniteError(
    `The loss is ${loss} at step ${globalStep + 1} (epoch ${epoch}, batch ${batchesDone})${cause}. ` +
      "That step was not applied. Check the data, lower the learning rate or set gradientClipVal.",
    globalStep + 1,
    origin?.op,
  );
}

export function explainNonFiniteGradient({ module, trainer }: Run, gradients: Gradients): NonFiniteError {
  const step = trainer.globalStep + 1;
  const [name] =
    [...module.namedParameters()].find(([, each]) => gradients.has(each) && faultIn(gradients.get(each)!)) ?? [];
  return new NonFiniteError(
    `The loss is finite at step ${step}, but the gradient ${name ? `of "${name}"` : "norm"} is not. That step was not applied. ` +
      "Look for a square root, power or logarithm at zero, or lower the learning rate.",
    step,
  );
}
