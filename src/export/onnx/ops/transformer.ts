/** Norms, attention and positions. */
import type { AttentionAttrs } from "../../../backend/fused/attention.js";
import { PAST, type Size } from "../sizes.js";
import { translate, type Call } from "./translation.js";

/** A language model's graph has these inputs for all of its layers, because its cache hides the earlier tokens. */
export const POSITIONS_INPUT = "position_ids";
export const MASK_INPUT = "attention_mask";

/** Finite, so that a row of padding alone gives no NaN. */
const HIDDEN_SCORE = -1e30;

translate<{ eps: number }>("LayerNorm", ({ graph, inputs: { x, weight, bias }, attrs }) =>
  graph.op("LayerNormalization", [x.name, weight.name, ...(bias ? [bias.name] : [])], {
    axis: -1,
    epsilon: { float: attrs.eps },
  }),
);

translate<{ eps: number }>("RmsNorm", ({ graph, inputs: { x, weight }, attrs }) => {
  const meanSquare = graph.op("ReduceMean", [graph.op("Pow", [x.name, graph.float(2)])], { axes: [-1] });
  const root = graph.op("Sqrt", [graph.op("Add", [meanSquare, graph.float(attrs.eps)])]);
  return graph.op("Mul", [graph.op("Div", [x.name, root]), weight.name]);
});

/** What to add to the scores [batch, heads, queries, keys], if any key is hidden from a query. */
function scoreOffsets({ graph, inputs, attrs: { causal, window } }: Call<AttentionAttrs>): string | undefined {
  const [queries, keys] = [inputs.q.shape[1], inputs.k.shape[1]];
  const mask = inputs.mask?.name ?? (graph.hasInput(POSITIONS_INPUT) ? MASK_INPUT : undefined);
  const places = graph.op("Range", [
    graph.op("Sub", [graph.int(keys), graph.int(queries)]),
    graph.int(keys),
    graph.int(1),
  ]);
  const distance = graph.op("Sub", [graph.unsqueeze(places, 1), graph.range(0, keys)]);
  const conditions = [
    mask && graph.unsqueeze(graph.cast(mask, "bool"), 1, 2),
    causal && graph.op("GreaterOrEqual", [distance, graph.int(0)]),
    window && graph.op("Less", [graph.op("Abs", [distance]), graph.int(window)]),
  ].filter((condition) => typeof condition === "string");
  if (conditions.length === 0) return undefined;
  const visible = conditions.reduce((left, right) => graph.op("And", [left, right]));
  return graph.op("Where", [visible, graph.float(0), graph.float(HIDDEN_SCORE)]);
}

translate<AttentionAttrs>("Attention", (call) => {
  const { graph, inputs, attrs, refuse } = call;
  const [, , heads, width] = inputs.q.shape as number[];
  const [, keys, keyHeads] = inputs.k.shape as number[];
  if (attrs.dropout || attrs.packed) refuse("dropout or packed sequences");
  if (attrs.length !== undefined && `${attrs.length}` !== `${keys}`) refuse("a length");
  const ownerOf = Array.from({ length: heads }, (_, head) => Math.floor(head / (heads / keyHeads)));
  const forEachHead = (x: string) =>
    keyHeads === heads ? x : graph.op("Gather", [x, graph.ints(ownerOf)], { axis: 1 });
  const query = graph.transpose(inputs.q.name, [0, 2, 1, 3]);
  const key = forEachHead(graph.transpose(inputs.k.name, [0, 2, 3, 1]));
  const value = forEachHead(graph.transpose(inputs.v.name, [0, 2, 1, 3]));
  const scores = graph.op("Mul", [graph.op("MatMul", [query, key]), graph.float(attrs.scale ?? width ** -0.5)]);
  const offsets = scoreOffsets(call);
  const weights = graph.op("Softmax", [offsets ? graph.op("Add", [scores, offsets]) : scores], { axis: -1 });
  return graph.transpose(graph.op("MatMul", [weights, value]), [0, 2, 1, 3]);
});

function positions({ graph, attrs, refuse }: Call<{ start: Size }>, tokens: Size): string {
  if (graph.hasInput(POSITIONS_INPUT)) return `${attrs.start}` === `${PAST}` ? POSITIONS_INPUT : refuse("an offset");
  return graph.unsqueeze(graph.op("Add", [graph.range(0, tokens), graph.int(attrs.start)]), 0);
}

translate<{ start: Size }>("Positions", (call) => positions(call, call.inputs.ids.shape[1]));

translate<{ pad: number }>("PositionsAfterPadding", ({ graph, inputs: { ids }, attrs: { pad } }) => {
  const isToken = graph.cast(graph.op("Not", [graph.op("Equal", [ids.name, graph.int(pad)])]), "int64");
  return graph.op("Add", [graph.op("Mul", [graph.op("CumSum", [isToken, graph.int(1)]), isToken]), graph.int(pad)]);
});

type RotaryTable = { start: Size; wave: "Cos" | "Sin"; rates: number[]; amplitude: number; followsLength: boolean };

translate<RotaryTable>("RotaryTable", (call) => {
  const { graph, attrs, outputs } = call;
  if (attrs.followsLength) call.refuse("rope scaling that changes with the length of the text");
  const places = graph.cast(graph.unsqueeze(positions(call, outputs[0].shape[0]), 2), "float32");
  const angles = graph.op("Mul", [places, graph.constant(attrs.rates, "float32")]);
  return graph.op("Mul", [graph.op(attrs.wave, [angles]), graph.float(attrs.amplitude)]);
});

translate("Rotary", ({ graph, inputs: { x, cos, sin } }) => {
  const width = x.shape[3] as number;
  const [first, second] = [graph.slice(x.name, 3, 0, width / 2), graph.slice(x.name, 3, width / 2, width)];
  const times = (half: string, table: string) => graph.op("Mul", [half, graph.unsqueeze(table, -2)]);
  const turned = [
    graph.op("Sub", [times(first, cos.name), times(second, sin.name)]),
    graph.op("Add", [times(second, cos.name), times(first, sin.name)]),
  ];
  return graph.op("Concat", turned, { axis: 3 });
});
