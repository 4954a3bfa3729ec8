import { ACTIVATION_CODES, TYPE_CODES, type RecurrenceCall } from "../addon.js";
import { CELLS, type RecurAttrs } from "../fused/recurrent.js";
import { defineKernel, type Info, type Run } from "./kernel.js";

function recurrence(
  run: Run,
  [steps, batch]: number[],
  inputs: Record<string, Info>,
  attrs: RecurAttrs,
): RecurrenceCall {
  const { kernel, mask, factors, gates, states, others } = inputs;
  const codes = [
    ACTIVATION_CODES[attrs.activation],
    ACTIVATION_CODES[attrs.gateActivation],
    TYPE_CODES[attrs.precision],
  ];
  const buffers = [kernel, mask, factors, gates, states, others].map((each) => run.handle(each));
  return [CELLS.indexOf(attrs.kind), [steps, batch, kernel.shape[0]], ...codes, ...buffers];
}

defineKernel<RecurAttrs>("Recur", (run, inputs, attrs) => {
  const { x, initial } = inputs;
  const [[steps, batch], [count, , units]] = [x.shape, initial.shape];
  const y = run.allocate([steps + count - 1, batch, units], attrs.precision);
  const perStep = [steps, batch, units];
  const shapes = attrs.kind === "SimpleRNNCell" ? [x.shape, perStep] : [x.shape, perStep, perStep];
  const kept = attrs.keepsSteps ? shapes.map((shape) => run.allocate(shape, "float32")) : [];
  const [gates, states, others] = kept;
  const problem = recurrence(run, x.shape, { ...inputs, gates, states, others }, attrs);
  run.addon.recur(...problem, run.handle(x), run.handle(initial), run.handle(y));
  return [y, ...kept];
});

defineKernel<RecurAttrs>("RecurGrad", (run, inputs, attrs) => {
  const { gates, dy } = inputs;
  const dx = run.allocate(gates.shape, attrs.precision);
  const dInitial = run.allocate(dy.shape.with(0, dy.shape[0] - gates.shape[0] + 1), "float32");
  run.addon.recurGradient(
    ...recurrence(run, gates.shape, inputs, attrs),
    run.handle(dy),
    run.handle(dx),
    run.handle(dInitial),
  );
  return [dx, dInitial];
});
