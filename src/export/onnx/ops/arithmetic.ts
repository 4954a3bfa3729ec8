/** Element-wise ops, reductions and matrix products. */
import type * as tf from "@tensorflow/tfjs";
import { words } from "../../../support/words.js";
import { activated, ONNX_TYPES, plusBias, translate, type Call, type Operand } from "./translation.js";

const RENAMED = {
  ...{ Multiply: "Mul", RealDiv: "Div", Maximum: "Max", Minimum: "Min", GreaterEqual: "GreaterOrEqual" },
  ...{ LessEqual: "LessOrEqual", LogicalAnd: "And", LogicalOr: "Or", LogicalNot: "Not", Select: "Where", AddN: "Sum" },
};
const SAME = words(
  "Abs Add Cos Elu Equal Erf Exp Greater Less Log Neg Pow Reciprocal Relu Sigmoid Sin Softplus Sqrt Sub Tanh",
);

const namesOf = (inputs: Record<string, Operand>) => Object.values(inputs).map(({ name }) => name);

for (const [kernel, op] of [...Object.entries(RENAMED), ...SAME.map((name) => [name, name])]) {
  translate(kernel, ({ graph, inputs }) => graph.op(op, namesOf(inputs)));
}

translate(["Identity", "ToStorage"], ({ inputs }) => inputs.x.name);
translate("Cast", ({ graph, inputs, outputs }) => graph.cast(inputs.x.name, ONNX_TYPES[outputs[0].dtype]));
translate("NotEqual", ({ graph, inputs }) => graph.op("Not", [graph.op("Equal", namesOf(inputs))]));
translate("Square", ({ graph, inputs: { x } }) => graph.op("Mul", [x.name, x.name]));
translate("Rsqrt", ({ graph, inputs: { x } }) => graph.op("Reciprocal", [graph.op("Sqrt", [x.name])]));
translate("Relu6", (call) => activated({ ...call, attrs: { activation: "relu6" } }, call.inputs.x.name));
translate("Softmax", ({ graph, inputs }) => graph.op("Softmax", namesOf(inputs), { axis: -1 }));
translate("LogSoftmax", ({ graph, inputs }) => graph.op("LogSoftmax", namesOf(inputs), { axis: -1 }));

translate<tf.LeakyReluAttrs>("LeakyRelu", ({ graph, inputs, attrs }) =>
  graph.op("LeakyRelu", [inputs.x.name], { alpha: { float: attrs.alpha } }),
);

translate<tf.ClipByValueAttrs>("ClipByValue", ({ graph, inputs: { x }, attrs }) => {
  const bounds = [attrs.clipValueMin, attrs.clipValueMax].map((value) =>
    graph.constant([value], ONNX_TYPES[x.dtype], []),
  );
  return graph.op("Clip", [x.name, ...bounds]);
});

translate<{ approximate: string }>("Gelu", ({ graph, inputs, attrs }) => {
  const x = inputs.x.name;
  const times = (value: string, factor: number) => graph.op("Mul", [value, graph.float(factor)]);
  const cubic = () => graph.op("Add", [x, times(graph.op("Pow", [x, graph.float(3)]), 0.044715)]);
  const curve =
    attrs.approximate === "tanh"
      ? graph.op("Tanh", [times(cubic(), Math.sqrt(2 / Math.PI))])
      : graph.op("Erf", [graph.op("Div", [x, graph.float(Math.SQRT2)])]);
  return times(graph.op("Mul", [x, graph.op("Add", [curve, graph.float(1)])]), 0.5);
});

translate("SwiGlu", ({ graph, inputs: { gate, up } }) =>
  graph.op("Mul", [graph.op("Mul", [gate.name, graph.op("Sigmoid", [gate.name])]), up.name]),
);

type Reduction = { axis?: number | number[] | null; reductionIndices?: number | number[] | null; keepDims?: boolean };

for (const kernel of ["Sum", "Mean", "Max", "Min"]) {
  translate<Reduction>(kernel, ({ graph, inputs: { x }, attrs }) => {
    const axes = [attrs.axis ?? attrs.reductionIndices ?? [...x.shape.keys()]].flat();
    const keepdims = Number(attrs.keepDims ?? false);
    if (axes.length === 0) return x.name;
    if (kernel === "Sum") return graph.op("ReduceSum", [x.name, graph.ints(axes)], { keepdims });
    return graph.op(`Reduce${kernel}`, [kernel === "Mean" ? graph.cast(x.name, "float32") : x.name], {
      axes,
      keepdims,
    });
  });
}

// A runtime transposes a constant once, when it loads the graph. So a tied weight is in the file once.
translate("Linear", ({ graph, inputs: { x, weight, bias } }) =>
  plusBias(graph, graph.op("MatMul", [x.name, graph.transpose(weight.name, [1, 0])]), bias),
);

type Product = { transposeA?: boolean; transposeB?: boolean; activation?: string };

translate(["BatchMatMul", "_FusedMatMul"], (call: Call<Product>) => {
  const { graph, inputs, attrs } = call;
  const side = ({ name, shape }: Operand, isTransposed?: boolean) =>
    isTransposed
      ? graph.transpose(name, [...shape.keys()].with(-2, shape.length - 1).with(-1, shape.length - 2))
      : name;
  const product = graph.op("MatMul", [side(inputs.a, attrs.transposeA), side(inputs.b, attrs.transposeB)]);
  return activated(call, plusBias(graph, product, inputs.bias));
});
