import * as tf from "@tensorflow/tfjs";
import type { Graph, GraphNode } from "./graph.js";

/** `batch` products of an M × K matrix with a K × N one. */
export interface ProductShape {
  op: string;
  modulePath: string;
  batch: number;
  m: number;
  k: number;
  n: number;
}

type Sizes = Omit<ProductShape, "modulePath">;

const sizeOf = (shape: readonly number[]) => tf.util.sizeFromShape([...shape]);

function matMulSizes(a: readonly number[], b: readonly number[], y: readonly number[], transposeA: unknown): Sizes {
  const [m, n] = y.slice(-2);
  const [batch, k] = [sizeOf(y.slice(0, -2)), a[a.length - (transposeA ? 2 : 1)]];
  // Many matrices times one are one tall matrix times it.
  const isTall = sizeOf(b.slice(0, -2)) === 1 && !transposeA;
  return isTall ? { op: "matmul", batch: 1, m: batch * m, k, n } : { op: "matmul", batch, m, k, n };
}

function sizesOf({ target, args, attrs, shape: y = [] }: GraphNode): Sizes[] {
  const [a, b] = args.map((argument) => (typeof argument === "number" ? [] : (argument.shape ?? [])));
  switch (target) {
    case "BatchMatMul":
    case "_FusedMatMul":
    case "Product":
      return [matMulSizes(a, b, y, attrs.transposeA)];
    case "Linear":
      return [{ op: "linear", batch: 1, m: sizeOf(a.slice(0, -1)), k: b[1], n: b[0] }];
    case "Conv2D":
    case "FusedConv2D":
      return [{ op: "conv2d", batch: 1, m: sizeOf(y) / b[3], k: sizeOf(b.slice(0, 3)), n: b[3] }];
    case "Attention": {
      const [[samples, queries, heads, width], keys] = [a, b[1]];
      return [
        { op: "attention scores", batch: samples * heads, m: queries, k: width, n: keys },
        { op: "attention values", batch: samples * heads, m: queries, k: keys, n: width },
      ];
    }
    default:
      return [];
  }
}

/** Every matrix product of a graph, those inside convolutions and attention too. */
export function productShapes(graph: Graph): ProductShape[] {
  const calls = graph.nodes.filter((node) => node.op === "call_function");
  return calls.flatMap((node) => sizesOf(node).map((sizes) => ({ ...sizes, modulePath: node.modulePath })));
}
