import { ACTIVATION_CODES, type Handle } from "../addon.js";
import type { BatchNormAttrs } from "../fused/batch-norm.js";
import type { NativeBackend } from "../native-backend.js";
import { defineKernel, type Info } from "./kernel.js";

type Inputs = Record<string, Info | undefined>;
type Attrs = BatchNormAttrs & { hasResidual: boolean };

function normalization(backend: NativeBackend, { x, weight, bias, mean, variance }: Inputs, attrs: BatchNormAttrs) {
  const buffers = [x, weight, bias, mean, variance].map((each) => backend.handleOf(each));
  return [...buffers, attrs.eps, ACTIVATION_CODES[attrs.activation]];
}

export function normalizeInto(backend: NativeBackend, inputs: Inputs, attrs: BatchNormAttrs, y: Handle): void {
  backend.addon.batchNorm(...normalization(backend, inputs, attrs), backend.handleOf(inputs.residual), y);
}

defineKernel("ChannelMoments", (run, { x }) => {
  const [mean, variance] = [0, 1].map(() => run.allocate(x.shape.slice(-1), "float32"));
  run.addon.channelMoments(run.handle(x), run.handle(mean), run.handle(variance));
  return [mean, variance];
});

defineKernel<{ share: number; factor: number }>("MoveAverage", (run, { average, value }, { share, factor }) => {
  const moved = run.like(average);
  run.addon.moveAverage(run.handle(average), run.handle(value), share, factor, run.handle(moved));
  return moved;
});

defineKernel<Attrs>("BatchNorm", (run, inputs, attrs) => {
  const y = run.allocate(inputs.x.shape);
  normalizeInto(run.backend, inputs, attrs, run.handle(y));
  return y;
});

defineKernel<Attrs>("BatchNormGrad", (run, inputs, attrs) => {
  const { x, weight, y, dy } = inputs;
  const gradients = [run.like(x), run.like(weight), run.like(weight)];
  // Without an activation, the residual's gradient is dy itself. Without a residual, x tells what the activation did.
  const needsResult = attrs.hasResidual && attrs.activation !== "linear";
  if (needsResult) gradients.push(run.like(dy));
  const buffers = [needsResult ? y : null, dy, ...gradients.slice(0, 3), gradients[3]].map((each) => run.handle(each));
  run.addon.batchNormGradient(...normalization(run.backend, inputs, attrs), attrs.training, ...buffers);
  return gradients;
});

defineKernel("Relu6Grad", (run, { y, dy }) => {
  const dx = run.allocate(dy.shape);
  run.addon.activationGradient(ACTIVATION_CODES.relu6, run.handle(y), run.handle(dy), run.handle(dx));
  return dx;
});
