/** Collects the nodes of an ONNX graph. A value is known by its name. */
import { DATA_TYPES, type Attribute, type DataType, type Initializer, type OnnxGraph, type OnnxNode } from "./file.js";
import { Dynamic, type Axis, type Size } from "./sizes.js";

const ARRAYS = {
  float32: (values: ArrayLike<number>) => (values instanceof Float32Array ? values : Float32Array.from(values)),
  float64: (values: ArrayLike<number>) => Float64Array.from(values),
  int64: (values: ArrayLike<number>) => BigInt64Array.from(Array.from(values), BigInt),
  int8: (values: ArrayLike<number>) => Int8Array.from(values),
  bool: (values: ArrayLike<number>) => Uint8Array.from(values),
};

export class GraphBuilder {
  readonly #graph: OnnxGraph = { nodes: [], initializers: [], inputs: [], outputs: [] };
  /** Values by how they were made, so that every layer's copy of a mask or a constant is one value. */
  readonly #made = new Map<string, string>();
  /** The inputs' axes from which each size is read. */
  readonly #axes = new Map<Axis, [input: string, index: number]>();
  #count = 0;

  #once(recipe: unknown, make: () => string): string {
    const key = JSON.stringify(recipe);
    if (!this.#made.has(key)) this.#made.set(key, make());
    return this.#made.get(key) as string;
  }

  input(name: string, type: DataType, shape: Size[]): string {
    this.#graph.inputs.push({ name, type, shape: shape.map((size) => (size instanceof Dynamic ? `${size}` : size)) });
    shape.forEach((size, index) => {
      const axes = size instanceof Dynamic ? size.term.flat() : [];
      if (axes.length === 1 && !this.#axes.has(axes[0])) this.#axes.set(axes[0], [name, index]);
    });
    return name;
  }

  hasInput(name: string): boolean {
    return this.#graph.inputs.some((input) => input.name === name);
  }

  output(name: string, value: string, shape: Size[]): void {
    this.#graph.nodes.push({ op: "Identity", inputs: [value], outputs: [name], attributes: {} });
    const named = shape.map((size) => (size instanceof Dynamic ? `${size}` : size));
    this.#graph.outputs.push({ name, type: "float32", shape: named });
  }

  op(op: string, inputs: string[], attributes: Record<string, Attribute> = {}): string {
    return this.#once([op, inputs, attributes], () => {
      const node: OnnxNode = { op, inputs, outputs: [`/${this.#count++}`], attributes };
      this.#graph.nodes.push(node);
      return node.outputs[0];
    });
  }

  constant(values: ArrayLike<number>, type: DataType, shape = [values.length], name?: string): string {
    const add = () => {
      const initializer: Initializer = { name: name ?? `/${this.#count++}`, type, shape, values: ARRAYS[type](values) };
      this.#graph.initializers.push(initializer);
      return initializer.name;
    };
    return values.length > 256 || name ? add() : this.#once([Array.from(values, String), type, shape], add);
  }

  float(value: number): string {
    return this.constant([value], "float32", []);
  }

  /** An int64 scalar. */
  int(size: Size): string {
    if (!(size instanceof Dynamic)) return this.constant([size], "int64", []);
    const fold = (op: string, values: string[]) => values.reduce((left, right) => this.op(op, [left, right]));
    const read = (axis: Axis) => {
      const [input, index] = this.#axes.get(axis) as [string, number];
      return this.op("Gather", [this.op("Shape", [input]), this.int(index)]);
    };
    const term = fold(
      "Add",
      size.term.map((axes) => fold("Mul", axes.map(read))),
    );
    const scaled = size.scale === 1 ? term : this.op("Mul", [term, this.int(size.scale)]);
    return size.offset === 0 ? scaled : this.op("Add", [scaled, this.int(size.offset)]);
  }

  /** An int64 vector. */
  ints(sizes: Size[]): string {
    if (sizes.every((size) => typeof size === "number")) return this.constant(sizes, "int64");
    return this.op(
      "Concat",
      sizes.map((size) => this.unsqueeze(this.int(size), 0)),
      { axis: 0 },
    );
  }

  cast(value: string, type: DataType): string {
    return this.op("Cast", [value], { to: DATA_TYPES[type] });
  }

  transpose(value: string, perm: number[]): string {
    return this.op("Transpose", [value], { perm });
  }

  unsqueeze(value: string, ...axes: number[]): string {
    return this.op("Unsqueeze", [value, this.ints(axes)]);
  }

  slice(value: string, axis: number, start: Size, end: Size): string {
    return this.op("Slice", [value, this.ints([start]), this.ints([end]), this.ints([axis])]);
  }

  /** The whole numbers from `start` up to `end`. */
  range(start: Size, end: Size): string {
    return this.op("Range", [this.int(start), this.int(end), this.int(1)]);
  }

  /** The graph, without what no output needs. */
  finish(): OnnxGraph {
    const { nodes, initializers, inputs, outputs } = this.#graph;
    const needed = new Set(outputs.map(({ name }) => name));
    const kept = nodes.toReversed().filter((node) => {
      if (!needed.has(node.outputs[0])) return false;
      for (const input of node.inputs) needed.add(input);
      return true;
    });
    return {
      nodes: kept.reverse(),
      initializers: initializers.filter(({ name }) => needed.has(name)),
      inputs,
      outputs,
    };
  }
}
