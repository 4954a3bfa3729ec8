/** Finds the axes that must be cut at the same places: the heads of an attention, an MLP's width, a vocabulary. */
import { parentPath } from "../../nn/names.js";
import { sum } from "../sizes.js";
import { refusePlan, weightOf, type RuledLayer, type TensorShape } from "./rules.js";

/** One tensor's axis in a split. Each of its `parts` is cut in the split's proportions. */
export interface Cut {
  tensor: TensorShape;
  axis: 0 | 1;
  parts: number[];
}

export interface Split {
  name: string;
  size: number;
  heads?: number;
  cuts: Cut[];
}

const outputAxis = ({ tensors }: RuledLayer) => (tensors.weight ? 0 : 1);
const inputAxis = ({ tensors }: RuledLayer) => (tensors.weight ? 1 : 0);
const outputsOf = (layer: RuledLayer) => weightOf(layer).shape[outputAxis(layer)];
const inputsOf = (layer: RuledLayer) => weightOf(layer).shape[inputAxis(layer)];
const isRow = ({ style }: RuledLayer) => style === "row" || style === "scoped_row";

function outputCuts(layer: RuledLayer, parts: number[]): Cut[] {
  const { bias } = layer.tensors;
  const cut: Cut = { tensor: weightOf(layer), axis: outputAxis(layer), parts };
  return bias ? [cut, { tensor: bias, axis: 0, parts }] : [cut];
}

function inputCut(layer: RuledLayer): Cut {
  return { tensor: weightOf(layer), axis: inputAxis(layer), parts: [inputsOf(layer)] };
}

/** The next row layer, unless another block begins first: a column layer may be declared after its row layer. */
function rowFedBy(column: RuledLayer, layers: RuledLayer[]): RuledLayer {
  const isBeside = (layer: RuledLayer) => parentPath(layer.path) === parentPath(column.path);
  const at = layers.indexOf(column);
  const later = layers.slice(at);
  const next = later.findIndex(isRow);
  const earlier = layers.slice(0, at).findLast((layer) => isRow(layer) && isBeside(layer));
  const row = next >= 0 && later.slice(0, next).every(isBeside) ? later[next] : (earlier ?? later[next]);
  return (
    row ??
    refusePlan(
      `no row layer follows the column layer "${column.path}". Add one, or use "vocabulary", which gathers its output.`,
    )
  );
}

function partsOf(column: RuledLayer, row: RuledLayer, heads: number | undefined): number[] {
  const [width, size] = [outputsOf(column), inputsOf(row)];
  const given = column.parts ?? 1;
  const parts = Array.isArray(given) ? given : new Array<number>(given).fill(width / given);
  if (!parts.every(Number.isInteger) || sum(parts) !== width) {
    refusePlan(`"${column.path}" has ${width} outputs, which do not make the parts ${JSON.stringify(given)}.`);
  }
  const mismatch = `"${column.path}" has ${width} outputs and feeds "${row.path}", which has ${size} inputs.`;
  if (column.parts === undefined && width > size) {
    refusePlan(`${mismatch} If it is fused, give its parts: 3 for Q, K and V, or 1 if they alternate head by head.`);
  }
  if (heads === undefined && parts.some((part) => part !== size)) {
    refusePlan(`${mismatch} If this is an attention, give its key/value heads.`);
  }
  if (heads !== undefined && parts.some((part) => part % heads !== 0)) {
    refusePlan(`${heads} heads do not divide the outputs of "${column.path}" (${parts.join(" + ")}).`);
  }
  return parts;
}

function blockSplit(columns: RuledLayer[], row: RuledLayer): Split {
  if (columns.length === 0) {
    refusePlan(`no column layer feeds the row layer "${row.path}". Add one, or use "hidden", which slices its input.`);
  }
  const counts = [...new Set([...columns, row].flatMap(({ heads }) => heads ?? []))];
  if (counts.length > 1) {
    refusePlan(`the layers that feed "${row.path}" give ${counts.join(" and ")} heads. Give only the key/value heads.`);
  }
  const [heads] = counts;
  const cuts = [...columns.flatMap((column) => outputCuts(column, partsOf(column, row, heads))), inputCut(row)];
  return { name: row.path, size: inputsOf(row), heads, cuts };
}

function vocabularySplit(tied: RuledLayer[]): Split {
  const size = outputsOf(tied[0]);
  const cuts = tied.flatMap((layer) => outputCuts(layer, [size]));
  return { name: tied[0].path, size, cuts: [...new Map(cuts.map((cut) => [cut.tensor, cut])).values()] };
}

export function findSplits(layers: RuledLayer[]): Split[] {
  const feeds = new Map(layers.filter(isRow).map((row) => [row, [] as RuledLayer[]]));
  for (const layer of layers) if (layer.style === "column") feeds.get(rowFedBy(layer, layers))?.push(layer);
  return layers.flatMap((layer) => {
    const columns = feeds.get(layer);
    if (columns) return [blockSplit(columns, layer)];
    if (layer.style === "hidden") return [{ name: layer.path, size: inputsOf(layer), cuts: [inputCut(layer)] }];
    if (layer.style !== "vocabulary") return [];
    const tied = layers.filter((other) => other.style === "vocabulary" && weightOf(other) === weightOf(layer));
    return tied[0] === layer ? [vocabularySplit(tied)] : [];
  });
}
