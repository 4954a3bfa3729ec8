/** A stock layer runs its product, bias and activation as one kernel. A pattern may spell those out as several ops. */
import { isNode, type Argument, type GraphNode } from "./graph.js";
import type { Attrs } from "./intercept.js";

const pair = (size: unknown) => (Array.isArray(size) ? size : [size ?? 1, size ?? 1]);

/** For each fused kernel, the op of its product, and the attributes that decide it in one spelling. */
const PRODUCTS: Record<string, { target: string; settings(attrs: Attrs): unknown[] } | undefined> = {
  FusedConv2D: {
    target: "Conv2D",
    settings: ({ strides, dilations, pad, dataFormat }) => [pair(strides), pair(dilations), pad, dataFormat],
  },
  _FusedMatMul: { target: "BatchMatMul", settings: ({ transposeA, transposeB }) => [!!transposeA, !!transposeB] },
};

/** How some nodes of a pattern stand for one fused node. */
export interface Spelling {
  /** The pattern's nodes, from the last op to the product. */
  nodes: GraphNode[];
  /** Each argument of those, with the fused node's. */
  arguments: [wanted: Argument, given: Argument][];
  settings: [wanted: unknown[], given: unknown[]];
}

const readersOf = (node: GraphNode) => [...node.users].filter((user) => user.op !== "output");

/** As in PyTorch, the bias belongs to the product, so a pattern need not mention it. */
export function spellingOf(last: GraphNode, fused: GraphNode): Spelling | undefined {
  const product = fused.op === "call_function" ? PRODUCTS[fused.target] : undefined;
  if (!product) return undefined;
  const is = (node: Argument, target: string) =>
    isNode(node) &&
    node.target.toLowerCase() === target.toLowerCase() &&
    (node === last || readersOf(node).length === 1);
  const [nodes, pairs]: [GraphNode[], Spelling["arguments"]] = [[], []];
  const [x, weight, bias] = fused.args;
  let wanted = last;

  const activation = String(fused.attrs.activation ?? "linear");
  if (is(wanted, activation) && isNode(wanted.args[0])) {
    nodes.push(wanted);
    wanted = wanted.args[0];
  } else if (activation !== "linear" && readersOf(last).length > 0) {
    return undefined; // The pattern goes on from a value that the kernel never gives.
  }
  const side = wanted.args.findIndex((argument) => is(argument, product.target));
  if (bias !== undefined && is(wanted, "Add") && side >= 0) {
    nodes.push(wanted);
    pairs.push([wanted.args[1 - side], bias]);
    wanted = wanted.args[side] as GraphNode;
  }
  if (!is(wanted, product.target)) return undefined;
  return {
    nodes: [...nodes, wanted],
    arguments: [...pairs, [wanted.args[0], x], [wanted.args[1], weight]],
    settings: [product.settings(wanted.attrs), product.settings(fused.attrs)],
  };
}
