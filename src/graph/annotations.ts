import { parentPath } from "../nn/names.js";
import { UsageError } from "../support/errors.js";
import type { Graph } from "./graph.js";

/**
 * A filter for `quantize`: it selects each layer that ran a node whose `meta[key]` is set, or that owns such a weight.
 */
export function annotatedLayers(graph: Graph, key = "quantize"): (name: string) => boolean {
  const annotated = graph.nodes.filter((node) => node.meta[key]);
  if (annotated.length === 0) {
    throw new UsageError(`No node of the graph has meta.${key} set, so nothing would be selected. Check the matches.`);
  }
  const paths = new Set(annotated.map((node) => (node.op === "get_attr" ? parentPath(node.target) : node.modulePath)));
  return (name) => paths.has(name);
}
