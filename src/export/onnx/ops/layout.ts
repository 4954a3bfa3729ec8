/** Ops that move values without computing with them. */
import type * as tf from "@tensorflow/tfjs";
import type { Size } from "../sizes.js";
import { ONNX_TYPES, translate, type Call } from "./translation.js";

function knownShape({ outputs, refuse }: Call<unknown>, output = 0): Size[] {
  const { shape } = outputs[output];
  return shape.some(Number.isNaN) ? refuse("a shape that changes with the input in an unknown way") : shape;
}

translate(["Reshape", "ExpandDims"], (call) => {
  const { graph, inputs, outputs } = call;
  const [x] = Object.values(inputs);
  // To ONNX, 0 is the input's length on that axis, and -1 is whatever is left.
  const isOpen = (size: Size) => typeof size !== "number" || Number.isNaN(size);
  const isKept = (size: Size, axis: number) => typeof size !== "number" && `${size}` === `${x.shape[axis]}`;
  const shape = outputs[0].shape.map((size, axis) => (isKept(size, axis) ? 0 : size));
  const target = shape.filter(isOpen).length > 1 ? knownShape(call) : shape.map((size) => (isOpen(size) ? -1 : size));
  return graph.op("Reshape", [x.name, graph.ints(target)]);
});

translate<tf.TransposeAttrs>("Transpose", ({ graph, inputs, attrs }) => graph.transpose(inputs.x.name, attrs.perm));

translate<tf.ConcatAttrs>("Concat", ({ graph, inputs, attrs: { axis = 0 } }) =>
  graph.op(
    "Concat",
    Object.values(inputs).map(({ name }) => name),
    { axis },
  ),
);

translate<tf.PackAttrs>("Pack", ({ graph, inputs, attrs: { axis } }) =>
  graph.op(
    "Concat",
    Object.values(inputs).map(({ name }) => graph.unsqueeze(name, axis)),
    { axis },
  ),
);

translate<{ begin: Size | Size[] }>("Slice", (call) => {
  const { graph, inputs, attrs } = call;
  const sizes = knownShape(call);
  const starts = graph.ints(sizes.map((_, axis) => [attrs.begin].flat()[axis] ?? 0));
  return graph.op("Slice", [inputs.x.name, starts, graph.op("Add", [starts, graph.ints(sizes)])]);
});

translate<tf.SplitVAttrs>("SplitV", (call) => {
  const { graph, inputs, attrs, outputs } = call;
  let start = graph.ints([0]);
  return outputs.map((_, part) => {
    const from = start;
    start = graph.op("Add", [from, graph.ints([knownShape(call, part).at(attrs.axis) as Size])]);
    return graph.op("Slice", [inputs.x.name, from, start, graph.ints([attrs.axis])]);
  });
});

translate<tf.UnpackAttrs>("Unpack", ({ graph, inputs, attrs: { axis }, outputs }) =>
  outputs.map((_, index) => graph.op("Gather", [inputs.value.name, graph.int(index)], { axis })),
);

translate<{ reps: Size[] }>("Tile", ({ graph, inputs, attrs }) =>
  graph.op("Tile", [inputs.x.name, graph.ints(attrs.reps)]),
);

translate<{ paddings: Size[][]; constantValue: number }>("PadV2", ({ graph, inputs: { x }, attrs }) => {
  const pads = graph.ints([0, 1].flatMap((side) => attrs.paddings.map((pair) => pair[side])));
  return graph.op("Pad", [x.name, pads, graph.constant([attrs.constantValue], ONNX_TYPES[x.dtype], [])]);
});

translate<{ value?: Size }>(["Fill", "ZerosLike"], (call) => {
  const { graph, attrs, outputs } = call;
  const type = ONNX_TYPES[outputs[0].dtype];
  const { value = 0 } = attrs;
  const scalar = typeof value === "number" ? graph.constant([value], type, []) : graph.cast(graph.int(value), type);
  return graph.op("Expand", [scalar, graph.ints(knownShape(call))]);
});

translate<Record<"start" | "stop" | "step", Size>>("Range", ({ graph, attrs, outputs, refuse }) => {
  const bounds = [attrs.start, attrs.stop, attrs.step];
  if (bounds.some((size) => typeof size === "number" && !Number.isInteger(size))) refuse("fractional bounds");
  return graph.cast(
    graph.op(
      "Range",
      bounds.map((size) => graph.int(size)),
    ),
    ONNX_TYPES[outputs[0].dtype],
  );
});

translate<tf.GatherV2Attrs>("GatherV2", ({ graph, inputs: { x, indices }, attrs: { axis, batchDims }, refuse }) =>
  batchDims ? refuse("batchDims") : graph.op("Gather", [x.name, indices.name], { axis }),
);

translate("Embedding", ({ graph, inputs: { weight, ids } }) => graph.op("Gather", [weight.name, ids.name]));
