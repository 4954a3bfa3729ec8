/** Generation repeats the same kernels for every token, so a decoder's blocks are recorded once and replayed. */
import * as tf from "@tensorflow/tfjs";
import { onlyRunsKernels } from "../nn/changes.js";
import { Dropout, KVCache, LayerNorm, Linear, RMSNorm, ScaledDotProductAttention, type Module } from "../nn/index.js";
import { QuantizedLinear } from "../quantization/tensors/quantized-linear.js";
import { watchFields } from "../support/watch-fields.js";
import type { DecoderCache } from "./decoder-cache.js";

/** These do nothing but call kernels. A subclass or a replaced `forward` might do more. */
const PURE_MODULES = new Set<unknown>([
  ...[Linear, QuantizedLinear, RMSNorm, LayerNorm, Dropout, KVCache, ScaledDotProductAttention],
]);

export function declarePure(...classes: unknown[]): void {
  for (const type of classes) PURE_MODULES.add(type);
}

/** Whatever draws a dropout mask has the rate as a field. */
const drawsMasks = (module: Module & { p?: number; dropoutRate?: number }) =>
  module.training && Boolean(module.p ?? module.dropoutRate);

const isPure = (module: Module) =>
  PURE_MODULES.has(module.constructor) && !drawsMasks(module) && onlyRunsKernels(module);

/** If the parts are pure, a test of whether they are still as they are now. */
function watchPure(parts: Module[], holders: object[]): (() => boolean) | undefined {
  const modules = parts.flatMap((part) => part.namedModules().map(([, module]) => module));
  if (!modules.every(isPure)) return undefined;
  // A quantized weight's single scale reaches its kernel as a number, which a replay would keep.
  const fields = modules.flatMap((each) => (each instanceof QuantizedLinear ? Object.values(each.weight.fields) : []));
  return watchFields([...holders, ...modules, ...fields.filter((field) => field.size === 1)]);
}

export interface DecoderStep {
  cache?: DecoderCache;
  /** The modules that `run` calls. */
  parts: Module[];
  /** The objects whose fields hold them. */
  holders: object[];
  /** Tensors that `run` reads and that differ from one position to the next. */
  tables?(position: number): tf.Tensor[];
  /** Runs the blocks, and frees its argument. */
  run(embedded: tf.Tensor): tf.Tensor;
}

export function runOrReplay(embedded: tf.Tensor, { cache, parts, holders, tables, run }: DecoderStep): tf.Tensor {
  if (!cache || embedded.shape[1] !== 1) {
    cache?.forgetReplay();
    return run(embedded);
  }
  const inputs = [embedded, ...(tables?.(cache.length) ?? [])];
  return cache.readToken(
    inputs,
    () => run(tf.clone(embedded)),
    () => watchPure(parts, holders),
  );
}
