import { TYPE_CODES } from "../addon.js";
import { ROWS_AT_A_TIME, type HeadInput, type HeadLossAttrs } from "../fused/head-loss.js";
import { defineKernel } from "./kernel.js";

defineKernel<HeadLossAttrs>("HeadLoss", (run, inputs, { precision, differentiated }) => {
  const { x, weight, bias, labels } = inputs;
  const [[rows, width], [classes]] = [x.shape, weight.shape];
  const logits = run.allocate([Math.ceil(rows / Math.ceil(rows / ROWS_AT_A_TIME)), classes], precision);
  const losses = run.allocate([rows], "float32");
  const gradients = differentiated.map((name) => run.allocate(inputs[name].shape, "float32"));
  const gradientOf = (name: HeadInput) => gradients[differentiated.indexOf(name)];
  const buffers = [x, weight, bias, labels, logits, losses, gradientOf("x"), gradientOf("weight"), gradientOf("bias")];
  run.addon.headLoss([rows, width, classes], TYPE_CODES[precision], ...buffers.map((each) => run.handle(each)));
  return [losses, ...gradients];
});
