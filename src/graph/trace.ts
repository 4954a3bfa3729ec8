import * as tf from "@tensorflow/tfjs";
import { retain, tensorIdMark, type KernelResult } from "../backend/engine-hook.js";
import { changeLayer, withFields, type Method, type Part, type Undo } from "../nn/changes.js";
import { Module } from "../nn/index.js";
import { holdRecurrentStates } from "../nn/recurrent-state.js";
import { UsageError } from "../support/errors.js";
import { Graph, isNode, type Argument, type GraphNode, type NodeKind } from "./graph.js";
import { copyAttrs, interceptor, type Interceptor, type OpCall } from "./intercept.js";
import { contentsOfModel, type Model } from "./model-contents.js";

export type Traceable = ((...inputs: never[]) => unknown) | Model;

const MAX_NESTING = 32;

const isTensor = (value: unknown): value is tf.Tensor => value instanceof tf.Tensor;
const toSnakeCase = (name: string) =>
  name
    .replace(/([a-z])([A-Z])/g, "$1_$2")
    .replace(/\W+/g, "_")
    .replace(/^_/, "")
    .toLowerCase();

/** Copies arrays and plain objects, changing each tensor in them. */
function mapTensors(value: unknown, change: (tensor: tf.Tensor) => unknown, depth = 0): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (isTensor(value)) return change(value);
  if (depth > MAX_NESTING) throw new UsageError(`trace takes inputs and results nested at most ${MAX_NESTING} deep.`);
  const inner = (item: unknown) => mapTensors(item, change, depth + 1);
  if (Array.isArray(value)) return value.map(inner);
  if (Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, inner(item)]));
}

class Tracer implements Interceptor {
  readonly nodes: GraphNode[] = [];
  modulePath = "";
  readonly #mark = tensorIdMark();
  readonly #names = new Set<string>();
  readonly #repeats = new Map<string, number>();
  /** Nodes are made on first use, so an unused result of a split leaves none. */
  readonly #producers = new Map<tf.Tensor, GraphNode | (() => GraphNode)>();

  constructor(private readonly paths: Map<tf.Tensor, string>) {}

  add(op: NodeKind, target: string, args: Argument[], result?: tf.Tensor, attrs = {}): GraphNode {
    const stem = toSnakeCase(target);
    let name = stem;
    for (let count = this.#repeats.get(stem) ?? 0; this.#names.has(name); this.#repeats.set(stem, count)) {
      name = `${stem}_${++count}`;
    }
    this.#names.add(name);
    const { modulePath } = this;
    const [shape, dtype] = [result?.shape.slice(), result?.dtype];
    const node = { name, op, target, args, attrs, users: new Set<GraphNode>(), shape, dtype, modulePath, meta: {} };
    for (const argument of args) if (isNode(argument)) (argument.users as Set<GraphNode>).add(node);
    if (result) this.#producers.set(result, node);
    this.nodes.push(node);
    return node;
  }

  nodeOf(tensor: tf.Tensor): GraphNode {
    const producer = this.#producers.get(tensor);
    if (typeof producer === "function") return producer();
    return producer ?? this.add("get_attr", this.paths.get(tensor) ?? "constant", [], tensor);
  }

  #argumentOf(tensor: tf.Tensor): Argument {
    const isFresh = tensor.id > this.#mark && !this.#producers.has(tensor) && !(tensor instanceof tf.Variable);
    const isNumber = tensor.rank === 0 && tensor.dtype !== "string" && tensor.dtype !== "complex64";
    return isFresh && isNumber ? tensor.dataSync()[0] : this.nodeOf(tensor);
  }

  call({ target, inputs, attrs, isOwn }: OpCall, run: () => KernelResult): KernelResult {
    // Our own functions show as the kernels that they run.
    const result = isOwn ? interceptor.with(this, run) : run();
    if (isOwn && this.#producers.has(result as tf.Tensor)) return result;
    const args = inputs.map((input) => this.#argumentOf(input));
    const node = this.add("call_function", target, args, Array.isArray(result) ? undefined : result, copyAttrs(attrs));
    for (const [index, item] of Array.isArray(result) ? result.entries() : []) {
      this.#producers.set(item, () => this.add("call_function", "getitem", [node, index], item));
    }
    return result;
  }

  /** Notes the path of `part` while it runs. */
  follow(part: Part, path: string): Undo {
    const around = (next: Method, args: unknown[]) => withFields(this, { modulePath: path }, () => next(...args));
    return changeLayer(part, { kind: "watch", around });
  }
}

function entryOf(subject: Traceable): Method {
  if (typeof subject === "function") return subject as Method;
  if (subject instanceof tf.layers.Layer) {
    return (...inputs) => subject.apply((inputs.length === 1 ? inputs[0] : inputs) as tf.Tensor);
  }
  const forward: unknown = subject instanceof Module && Reflect.get(subject, "forward");
  if (typeof forward === "function") return forward.bind(subject);
  throw new UsageError("trace needs a function, a module with a forward method, or a tf.layers layer or model.");
}

/**
 * Runs a function or a model once and records its ops. The results are disposed, and the model's running statistics
 * are put back. `root` names the modules and weights that a function uses.
 */
export function trace(subject: Traceable, exampleInputs: unknown, { root }: { root?: Model } = {}): Graph {
  const entry = entryOf(subject);
  if (exampleInputs === undefined) throw new UsageError("trace needs example inputs, as in trace(fn, [x, weight]).");
  const model = root ?? (typeof subject === "function" ? new Module() : subject);
  const { modules, layers, parameters, buffers } = contentsOfModel(model);
  const statistics = buffers.map(([, buffer]) => retain(buffer));
  const tracer = new Tracer(new Map([...parameters, ...buffers].map(([path, variable]) => [variable, path])));
  const undos = [
    holdRecurrentStates({ namedLayers: () => layers }),
    ...modules.map(([path, module]) => tracer.follow(module, path)),
    ...layers.map(([path, layer]) => tracer.follow(layer, path)),
  ];
  const record = () => {
    // Each input gets a handle of its own, since one example tensor may stand for two inputs.
    const inputs = mapTensors(Array.isArray(exampleInputs) ? exampleInputs : [exampleInputs], (example) => {
      const input = interceptor.with(null, () => tf.clone(example));
      tracer.add("placeholder", "input", [], input);
      return input;
    }) as unknown[];
    const returned = interceptor.with(tracer, () => entry(...inputs));
    if (returned instanceof Promise) throw new UsageError("trace cannot follow an async function. Await outside it.");
    const outputs: GraphNode[] = [];
    const result = mapTensors(returned, (tensor) => outputs[outputs.push(tracer.nodeOf(tensor)) - 1]);
    tracer.add("output", "output", outputs);
    return new Graph(tracer.nodes, result);
  };
  try {
    let graph!: Graph;
    tf.tidy(() => void (graph = record()));
    return graph;
  } finally {
    for (const undo of undos.reverse()) undo();
    buffers.forEach(([, buffer], i) => buffer.isDisposed || buffer.assign(statistics[i]));
    tf.dispose(statistics);
  }
}
