/** The kernels behind src/backend/fused. A gradient is stored as the tensor that it belongs to is. */
import { SCORES, TYPE_CODES, type AttentionCall } from "../addon.js";
import { advancing } from "../fresh.js";
import type { AttentionAttrs } from "../fused/attention.js";
import type { AdamFactors } from "../fused/optimizer.js";
import { gridShape, type Block, type QuantizeAttrs } from "../fused/quantize.js";
import type { ScoreName } from "../fused/scores.js";
import { NO_COLUMN } from "../fused/shard-loss.js";
import type { Storage } from "../formats.js";
import type { KernelPrecision } from "../kernel-precision.js";
import { binary, unary } from "./elementwise.js";
import { defineKernel, sizeOf, type Info, type Run } from "./kernel.js";

const handles = (run: Run, ...tensors: Info[]) => tensors.map((tensor) => run.handle(tensor));

function attentionProblem(
  run: Run,
  { q, k, v, mask, seed }: Record<string, Info>,
  attrs: AttentionAttrs,
  precision: number,
) {
  const [[batch, queries, heads, width], [, capacity, keyHeads]] = [q.shape, k.shape];
  const { causal = false, window = 0, scale = 1 / Math.sqrt(width), packed = [], dropout = 0 } = attrs;
  const sizes = [
    batch,
    queries,
    attrs.length === undefined ? capacity : advancing(attrs.length),
    heads,
    keyHeads,
    width,
    capacity,
    Math.min(window, 2 ** 31),
  ];
  return [
    sizes,
    causal,
    precision,
    scale,
    packed,
    dropout,
    ...handles(run, seed, mask, q, k, v),
  ] satisfies AttentionCall;
}

defineKernel<AttentionAttrs>("Attention", (run, inputs, attrs) => {
  const y = run.allocate(inputs.q.shape);
  run.addon.attention(...attentionProblem(run, inputs, attrs, run.precisionCode), run.handle(y));
  return y;
});

defineKernel<AttentionAttrs & { precision: KernelPrecision }>("AttentionGrad", (run, inputs, attrs) => {
  const gradients = [inputs.q, inputs.k, inputs.v].map((x) => run.like(x));
  const problem = attentionProblem(run, inputs, attrs, TYPE_CODES[attrs.precision]);
  run.addon.attentionGradient(...problem, ...handles(run, inputs.dy, ...gradients));
  return gradients;
});

defineKernel<{ p: number }>("Dropout", (run, { x, seed }, { p }) => {
  const y = run.allocate(x.shape);
  run.addon.dropout(p, ...handles(run, seed, x, y));
  return y;
});

for (const name of ["RmsNorm", "LayerNorm"]) {
  const isCentered = name === "LayerNorm";
  defineKernel<{ eps: number; output?: Storage }>(name, (run, { x, weight, bias }, { eps, output }) => {
    const y = run.allocate(x.shape, output);
    run.addon.normalize(run.handle(x), run.handle(weight), isCentered, eps, run.handle(bias), run.handle(y));
    return y;
  });
  defineKernel<{ eps: number }>(`${name}Grad`, (run, { x, weight, dy }, { eps }) => {
    const gradients = [run.like(x), run.like(weight)];
    run.addon.normalizeGradient(run.handle(x), run.handle(weight), isCentered, eps, ...handles(run, dy, ...gradients));
    return gradients;
  });
}

defineKernel<{ inverse?: boolean }>("Rotary", (run, { x, cos, sin }, { inverse = false }) => {
  const y = run.allocate(x.shape);
  run.addon.rotary(x.shape, inverse, ...handles(run, x, cos, sin, y));
  return y;
});

defineKernel("SwiGlu", (run, { gate, up }) => binary(run, "SwiGlu", gate, up));

defineKernel("SwiGluGrad", (run, { gate, up, dy }) => {
  const gradients = [run.like(gate), run.like(up)];
  run.addon.swiGluGradient(...handles(run, gate, up, dy, ...gradients));
  return gradients;
});

const geluOf = ({ approximate }: { approximate: string }) => (approximate === "tanh" ? "GeluTanh" : "Gelu");

defineKernel<{ approximate: string; output?: Storage }>("Gelu", (run, { x }, attrs) =>
  unary(run, geluOf(attrs), x, attrs.output),
);
defineKernel<{ approximate: string }>("GeluGrad", (run, { x, dy }, attrs) =>
  binary(run, `${geluOf(attrs)}Grad`, dy, x),
);

const classesOf = (logits: Info) => logits.shape[logits.shape.length - 1];

defineKernel<{ ignoreIndex: number }>("CrossEntropy", (run, { logits, labels }, { ignoreIndex }) =>
  run.filled(
    [],
    run.addon.crossEntropy(run.handle(logits), run.handle(labels), classesOf(logits), ignoreIndex),
    "float32",
  ),
);

defineKernel<{ ignoreIndex: number }>("CrossEntropyGrad", (run, { logits, labels, dy }, { ignoreIndex }) => {
  const dx = run.like(logits);
  const [scale] = run.backend.readSync(dy.dataId) as Float32Array;
  run.addon.crossEntropyGradient(
    run.handle(logits),
    run.handle(labels),
    classesOf(logits),
    ignoreIndex,
    scale,
    run.handle(dx),
  );
  return dx;
});

defineKernel("RowLogSumExp", (run, { logits }) => {
  const sums = run.allocate([sizeOf(logits.shape.slice(0, -1))], "float32");
  run.addon.rowLogSumExp(run.handle(logits), classesOf(logits), run.handle(sums));
  return sums;
});

defineKernel<{ scale: number }>("ShardCrossEntropyGrad", (run, { logits, columns, mass }, { scale }) => {
  const dx = run.like(logits);
  const [from, labels, factors, to] = handles(run, logits, columns, mass, dx);
  run.addon.shardCrossEntropyGradient(from, labels, classesOf(logits), NO_COLUMN, factors, scale, to);
  return dx;
});

defineKernel<AdamFactors>("AdamUpdate", (run, { parameter, firstMoment, secondMoment, gradient }, f) => {
  const updated = [parameter, firstMoment, secondMoment].map((x) => run.writable(x));
  const factors = [f.gradientScale, f.beta1, f.beta2, f.keep, f.stepSize, f.rootScale, f.eps];
  run.addon.adam(...handles(run, ...updated, gradient), ...factors);
  return updated;
});

defineKernel<QuantizeAttrs>("Quantize", (run, { x, scales }, { storage, max, scale, block, stochastic }) => {
  const y = run.allocate(x.shape, storage);
  const buffers = [run.handle(x), run.handle(scales), run.handle(y)] as const;
  const { seed = -1, flushTiny = false } = stochastic ?? {};
  const amax = run.addon.quantize([...x.shape, ...block], ...buffers, scale, max, seed, flushTiny);
  return [y, run.filled([], amax, "float32")];
});

defineKernel<{ block: Block; storage: Storage }>("Dequantize", (run, { x, scales }, { block, storage }) => {
  const y = run.allocate(x.shape, storage);
  run.addon.dequantize([...x.shape, ...block], run.handle(x), run.handle(scales), run.handle(y));
  return y;
});

defineKernel<{ block: Block }>("BlockAmax", (run, { x }, { block }) => {
  const amax = run.allocate(gridShape(x.shape, block), "float32");
  run.addon.blockAmax([...x.shape, ...block], run.handle(x), run.handle(amax));
  return amax;
});

defineKernel<{ name: ScoreName }>("Score", (run, { targets, predictions, dy }, { name }) => {
  const rows = predictions.shape.slice(0, -1);
  const result = dy ? run.like(predictions) : run.allocate(rows, "float32");
  const buffers = handles(run, targets, predictions, dy, result);
  run.addon.score(SCORES.indexOf(name), ...buffers, sizeOf(rows), classesOf(predictions), run.backend.epsilon());
  return result;
});
