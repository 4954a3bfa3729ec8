/** Turns a forward pass into an ONNX graph that takes any batch size and length. */
import * as tf from "@tensorflow/tfjs";
import { interceptor } from "../../graph/intercept.js";
import { UsageError } from "../../support/errors.js";
import { GraphBuilder } from "./builder.js";
import type { OnnxGraph } from "./file.js";
import { TRANSLATIONS } from "./ops/index.js";
import { ONNX_TYPES, type Operand } from "./ops/translation.js";
import { fitSize, sizesAt, TRACED_SIZES, type Size } from "./sizes.js";
import { Trace, type Traced, type TracedOp } from "./trace.js";

/** Makes an input of the graph. Whole numbers come from `next`, which gets each one's place. */
export type MakeInput = (name: string, shape: Size[], next?: (index: number) => number) => tf.Tensor;

export interface Program {
  /** Calls the model on inputs from `input`, and returns its outputs by name. */
  run(input: MakeInput): Record<string, tf.Tensor>;
  /** For inputs that the graph takes in another form than the model: adds them, and returns what the model takes. */
  prepare?: Record<string, (graph: GraphBuilder, shape: Size[]) => string>;
}

function refuse(reason: string): never {
  throw new UsageError(`This model cannot be exported to ONNX: ${reason}`);
}

/** One value for what the traces have in the same place, with each number that differs as a size. */
function unify(kernel: string, versions: unknown[]): unknown {
  const [first] = versions;
  if (Array.isArray(first) && versions.every((each) => Array.isArray(each) && each.length === first.length)) {
    return first.map((_, index) =>
      unify(
        kernel,
        versions.map((each) => (each as unknown[])[index]),
      ),
    );
  }
  if (versions.every((each) => JSON.stringify(each) === JSON.stringify(first))) return first;
  const size = versions.every((each) => typeof each === "number") ? fitSize(versions) : undefined;
  return (
    size ?? refuse(`the settings of its ${kernel} op change with the input in a way that the graph cannot follow.`)
  );
}

const outline = ({ ops }: Trace) =>
  ops.map(({ kernel, inputs }) => `${kernel} ${Object.values(inputs).map(({ index }) => index)}`).join("\n");

class Converter {
  readonly graph = new GraphBuilder();
  /** The graph's name for each tensor that it computes or holds, by the tensor's index. */
  readonly #names = new Map<number, string>();
  readonly #computed = new Set<number>();

  constructor(
    private readonly traces: Trace[],
    private readonly weightNames: Map<tf.Tensor, string>,
  ) {
    if (traces.some((trace) => outline(trace) !== outline(traces[0]))) {
      refuse("it runs other ops for other inputs, and a graph holds only one way through.");
    }
  }

  #shapeOf({ index, shape }: Traced): Size[] {
    return shape.map((_, axis) => fitSize(this.traces.map(({ values }) => values[index].shape[axis])) ?? NaN);
  }

  #constant({ index, shape, dtype, source, constant }: Traced): string {
    const values = (constant as tf.Tensor).dataSync();
    for (const other of this.traces.slice(1).map((trace) => trace.values[index])) {
      if (source && other.source === source) continue;
      const found = other.constant?.dataSync();
      if (found?.length === values.length && found.every((value, at) => Object.is(value, values[at]))) continue;
      refuse("it makes a tensor in JavaScript from its input or at random. Compute that tensor with tf ops.");
    }
    return this.graph.constant(values, ONNX_TYPES[dtype], shape, source && this.weightNames.get(source));
  }

  /** A constant is read only if a translation asks for its name. */
  #operand(value: Traced): Operand {
    const name = () => {
      if (!this.#names.has(value.index)) this.#names.set(value.index, this.#constant(value));
      return this.#names.get(value.index) as string;
    };
    return Object.defineProperty({ shape: this.#shapeOf(value), dtype: value.dtype }, "name", { get: name }) as Operand;
  }

  #define({ index }: Traced, name: string): void {
    this.#names.set(index, name);
    this.#computed.add(index);
  }

  #translate({ kernel, inputs, attrs: given, outputs }: TracedOp, place: number): void {
    const versions = this.traces.map(({ ops }) => ops[place].attrs);
    const hasFixedSettings = versions.every((each) => JSON.stringify(each) === JSON.stringify(given));
    const isFixed = Object.values(inputs).every(({ index }) => !this.#computed.has(index)) && hasFixedSettings;
    if (isFixed && outputs.every(({ constant }) => constant)) return;
    const translate = TRANSLATIONS.get(kernel) ?? refuse(`it uses the op ${kernel}, which has no translation.`);
    const attrs = Object.keys(given).map((key) => [
      key,
      unify(
        kernel,
        versions.map((each) => each[key]),
      ),
    ]);
    const results = translate({
      graph: this.graph,
      inputs: Object.fromEntries(Object.entries(inputs).map(([key, value]) => [key, this.#operand(value)])),
      attrs: Object.fromEntries(attrs),
      outputs: outputs.map((output) => ({ shape: this.#shapeOf(output), dtype: output.dtype })),
      refuse: (what) => refuse(`its ${kernel} op has ${what}, which has no translation.`),
    });
    [results].flat().forEach((name, at) => this.#define(outputs[at], name));
  }

  convert(prepare: Program["prepare"] = {}): OnnxGraph {
    const [{ inputs, ops, outputs }] = this.traces;
    for (const { name, shape, value } of inputs) {
      this.#define(value, prepare[name]?.(this.graph, shape) ?? this.graph.input(name, ONNX_TYPES[value.dtype], shape));
    }
    ops.forEach((op, place) => this.#translate(op, place));
    for (const [name, value] of Object.entries(outputs)) {
      this.graph.output(name, this.#operand(value).name, this.#shapeOf(value));
    }
    return this.graph.finish();
  }
}

export function toOnnxGraph(program: Program, weightNames: Map<tf.Tensor, string>): OnnxGraph {
  const traces = TRACED_SIZES.map(() => new Trace());
  try {
    traces.forEach((trace, round) => {
      // Values differ from one round to the next too, so that whatever JavaScript computes from them is noticed.
      const input: MakeInput = (name, shape, next) =>
        interceptor.with(null, () => {
          const sizes = sizesAt(shape, TRACED_SIZES[round]);
          const length = tf.util.sizeFromShape(sizes);
          const values = next
            ? Int32Array.from({ length }, (_, index) => next(index + round))
            : Float32Array.from({ length }, (_, index) => Math.sin(index + round) * (round + 1));
          return trace.input(name, shape, tf.tensor(values, sizes));
        });
      trace.run(() => program.run(input));
    });
    return new Converter(traces, weightNames).convert(program.prepare);
  } finally {
    for (const trace of traces) trace.dispose();
  }
}
