import type { Int8ProductAttrs } from "../fused/int8.js";
import { elementTypeOf } from "../native-backend.js";
import { defineKernel, type Info } from "./kernel.js";

defineKernel<Int8ProductAttrs>("Int8Product", (run, { a, b, bias }, attrs) => {
  const { transposeA = false, transposeB = false, output } = attrs;
  const [m, k] = transposeA ? a.shape.toReversed() : a.shape;
  const n = b.shape[transposeB ? 0 : 1];
  const readable = (x: Info) => run.handle(elementTypeOf(x) === "bfloat16" ? x : run.converted(x, "float32"));
  const y = run.allocate([m, n], output);
  run.addon.int8MatMul(readable(a), readable(b), run.handle(y), [m, n, k], transposeA, transposeB, run.handle(bias));
  return y;
});
