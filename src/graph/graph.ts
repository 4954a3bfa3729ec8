import type * as tf from "@tensorflow/tfjs";
import type { Attrs } from "./intercept.js";

/** As in torch.fx. A `get_attr` is a tensor that the function did not receive or compute: a weight, or a constant. */
export type NodeKind = "placeholder" | "get_attr" | "call_function" | "output";

/** A number stands for a scalar that the function made on the spot, as in `tf.mul(x, 2)`. */
export type Argument = GraphNode | number;

export interface GraphNode {
  /** Unique in its graph: "relu", "relu_1". */
  readonly name: string;
  readonly op: NodeKind;
  /** The kernel's name, such as "BatchMatMul"; or a weight's path. */
  readonly target: string;
  readonly args: readonly Argument[];
  readonly attrs: Readonly<Attrs>;
  readonly users: ReadonlySet<GraphNode>;
  /** Of the result, where that is one tensor. */
  readonly shape?: readonly number[];
  readonly dtype?: tf.DataType;
  /** The innermost module or stock layer that was running; "" for the outermost. */
  readonly modulePath: string;
  /** Yours to annotate. */
  readonly meta: Record<string, unknown>;
}

export const isNode = (argument: unknown): argument is GraphNode =>
  typeof argument === "object" && argument !== null && "users" in argument && argument.users instanceof Set;

function describe({ name, op, target, args, attrs, shape, dtype, modulePath }: GraphNode): string[] {
  const given = [
    ...args.map((argument) => (isNode(argument) ? argument.name : Number(argument.toPrecision(7)))),
    ...Object.entries(attrs).map(([key, value]) => `${key}=${JSON.stringify(value)}`),
  ].join(", ");
  const what = { placeholder: "input", get_attr: target, call_function: `${target}(${given})`, output: given }[op];
  return [name, shape ? `${dtype}[${shape}]` : "", modulePath, what];
}

/** The ops of one call, in the order in which they ran. It holds no tensors. */
export class Graph {
  /** @internal */
  constructor(
    readonly nodes: readonly GraphNode[],
    /** What the function returned, with a node in place of each tensor. */
    readonly result: unknown,
  ) {}

  toString(): string {
    const rows = this.nodes.map(describe);
    const widths = rows[0].map((_, column) => rows.reduce((widest, row) => Math.max(widest, row[column].length), 0));
    const line = (row: string[]) => row.flatMap((cell, i) => (widths[i] > 0 ? cell.padEnd(widths[i]) : []));
    return rows.map((row) => line(row).join("  ").trimEnd()).join("\n");
  }
}
