/** A copy of a graph whose weights take a byte each. A runtime widens them once, as it loads the graph. */
import { DATA_TYPES, type Initializer, type OnnxGraph, type OnnxNode } from "./file.js";

/** Smaller tensors would save little, and include the heads, whose rounding counts most. */
const LEAST_VALUES = 4096;
const LARGEST = 127;

/** With a scale for each slice along the first axis: an output of a layer, or a token of an embedding. */
function quantize({ name, shape, values }: Initializer): { initializers: Initializer[]; nodes: OnnxNode[] } {
  const floats = values as Float32Array;
  const [bytes, scales] = [new Int8Array(floats.length), new Float32Array(shape[0])];
  const width = floats.length / shape[0];
  for (let row = 0; row < shape[0]; row++) {
    const [start, end] = [row * width, (row + 1) * width];
    let largest = 0;
    for (let at = start; at < end; at++) largest = Math.max(largest, Math.abs(floats[at]));
    scales[row] = largest / LARGEST || 1;
    for (let at = start; at < end; at++) bytes[at] = Math.round(floats[at] / scales[row]);
  }
  const [stored, scale, widened] = ["int8", "scale", "widened"].map((part) => `${name}/${part}`);
  return {
    initializers: [
      { name: stored, type: "int8", shape, values: bytes },
      { name: scale, type: "float32", shape: shape.map((size, axis) => (axis === 0 ? size : 1)), values: scales },
    ],
    // Runtimes fold these two into a constant, where they would run DequantizeLinear at every call.
    nodes: [
      { op: "Cast", inputs: [stored], outputs: [widened], attributes: { to: DATA_TYPES.float32 } },
      { op: "Mul", inputs: [widened, scale], outputs: [name], attributes: {} },
    ],
  };
}

export function withEightBitWeights(graph: OnnxGraph): OnnxGraph {
  const isWorthIt = ({ type, shape, values }: Initializer) =>
    type === "float32" && shape.length > 1 && shape[0] > 2 && (values as Float32Array).length >= LEAST_VALUES;
  const parts = graph.initializers.map((each) =>
    isWorthIt(each) ? quantize(each) : { initializers: [each], nodes: [] },
  );
  return {
    ...graph,
    initializers: parts.flatMap(({ initializers }) => initializers),
    nodes: [...parts.flatMap(({ nodes }) => nodes), ...graph.nodes],
  };
}
