import { ACTIVATION_CODES } from "../addon.js";
import type { BatchNormAttrs } from "../fused/batch-norm.js";
import { defineKernel, type Info, type Run } from "./kernel.js";

type Attrs = BatchNormAttrs & { hasResidual: boolean };

function normalization(run: Run, { x, weight, mean, variance }: Record<string, Info>, { eps, activation }: Attrs) {
  return [...[x, weight, mean, variance].map((each) => run.handle(each)), eps, ACTIVATION_CODES[activation]];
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
  const buffers = [inputs.bias, inputs.residual, y].map((each) => run.handle(each));
  run.addon.batchNorm(...normalization(run, inputs, attrs), ...buffers);
  return y;
});

defineKernel<Attrs>("BatchNormGrad", (run, inputs, attrs) => {
  const { x, weight, y, dy } = inputs;
  const gradients = [run.like(x), run.like(weight), run.like(weight)];
  // Without an activation, the residual's gradient is dy itself.
  if (attrs.hasResidual && attrs.activation !== "linear") gradients.push(run.like(dy));
  const buffers = [y, dy, ...gradients.slice(0, 3), gradients[3]].map((each) => run.handle(each));
  run.addon.batchNormGradient(...normalization(run, inputs, attrs), attrs.training, ...buffers);
  return gradients;
});
