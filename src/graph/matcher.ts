/** Subgraph matching with the meanings of torch.fx.passes.utils.matcher_utils. */
import { isDeepStrictEqual } from "node:util";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import { spellingOf } from "./fused-nodes.js";
import { Graph, isNode, type Argument, type GraphNode } from "./graph.js";
import { trace, type Traceable } from "./trace.js";

const matcherOptions = z.strictObject({
  exampleInputs: z.unknown().optional().describe("What to trace the pattern on, if it is a function"),
  matchOutput: z.boolean().default(false).describe("The pattern's results must be the graph's results"),
  matchPlaceholder: z.boolean().default(false).describe("The pattern's inputs must be inputs of the graph"),
  removeOverlappingMatches: z.boolean().default(true).describe("Of matches that share an op, keep the first"),
  ignoreLiterals: z.boolean().default(false).describe("Numbers and attributes need not be equal"),
});

export type MatcherOptions = z.input<typeof matcherOptions>;

export interface Match {
  /** The pattern's nodes from which the search began. */
  anchors: GraphNode[];
  /** From each node of the pattern to the graph's. A placeholder may stand for a number. */
  nodesMap: Map<GraphNode, Argument>;
  /** What the pattern's inputs stand for, in their order. */
  placeholderNodes: Argument[];
  returningNodes: GraphNode[];
}

export interface NamedMatch extends Match {
  nameNodeMap: Record<string, GraphNode>;
}

type NodesMap = Match["nodesMap"];

function nodesIn(value: unknown): GraphNode[] {
  if (isNode(value)) return [value];
  const isContainer = value instanceof Object && (Array.isArray(value) || value.constructor === Object);
  return isContainer ? Object.values(value).flatMap(nodesIn) : [];
}

const computedIn = (map: NodesMap) =>
  [...map].flatMap(([{ op }, node]) => (op === "placeholder" || op === "output" ? [] : [node as GraphNode]));

/** Whether a path leaves the nodes and comes back, so that as one op they would need their own result. */
function formsCycle(nodes: GraphNode[]): boolean {
  const inside = new Set(nodes);
  const reached = new Set(nodes.flatMap((node) => [...node.users].filter((user) => !inside.has(user))));
  for (const node of reached) {
    if (inside.has(node)) return true;
    for (const user of node.users) reached.add(user);
  }
  return false;
}

function withoutOverlaps(maps: NodesMap[]): NodesMap[] {
  const taken = new Set<GraphNode>();
  return maps.filter((map) => {
    const nodes = computedIn(map);
    if (nodes.some((node) => taken.has(node)) || formsCycle(nodes)) return false;
    for (const node of nodes) taken.add(node);
    return true;
  });
}

/** Finds where a graph computes what a pattern does. The pattern is a traced graph, or a function and `exampleInputs`. */
export class SubgraphMatcher {
  readonly pattern: Graph;
  readonly #settings: z.output<typeof matcherOptions>;
  readonly #returned: GraphNode[];
  readonly #anchors: GraphNode[];

  constructor(pattern: Graph | Traceable, options?: MatcherOptions) {
    const owner = new.target.name;
    this.#settings = parseOptions(owner, matcherOptions, options);
    const { exampleInputs, matchOutput } = this.#settings;
    if (pattern instanceof Graph === (exampleInputs !== undefined)) {
      throw new UsageError(`${owner} takes a graph from trace(), or else a function with { exampleInputs }.`);
    }
    this.pattern = pattern instanceof Graph ? pattern : trace(pattern, exampleInputs);
    this.#returned = nodesIn(this.outputsOf(this.pattern.result));
    if (this.#returned.length === 0) throw new UsageError(`${owner}: the pattern returns no tensor.`);
    const isRead = (node: GraphNode) => [...node.users].some((user) => user.op !== "output");
    const dead = this.pattern.nodes.find(
      (node) => node.op !== "output" && node.op !== "placeholder" && !isRead(node) && !this.#returned.includes(node),
    );
    if (dead) throw new UsageError(`${owner}: the pattern computes "${dead.name}" and never uses it. Remove that op.`);
    const unused = this.#placeholders().findIndex((node) => !isRead(node) && !this.#returned.includes(node));
    if (unused >= 0) throw new UsageError(`${owner}: the pattern never uses its input ${unused + 1}. Remove it.`);
    this.#anchors = matchOutput ? this.pattern.nodes.slice(-1) : [...new Set(this.#returned)].filter((n) => !isRead(n));
  }

  /** The part of the pattern's result that is its output. */
  protected outputsOf(result: unknown): unknown {
    return result;
  }

  /** With `nodeNameMatch`, any node whose name contains it may stand for an anchor, whatever its op. */
  match(graph: Graph, nodeNameMatch = ""): Match[] {
    if (!(graph instanceof Graph)) throw new UsageError("match needs a graph. Make one with trace(model, inputs).");
    let maps: NodesMap[] = [new Map()];
    for (const anchor of this.#anchors) {
      const candidates = graph.nodes.filter(
        (node) => this.#areAlike(anchor, node, nodeNameMatch) || spellingOf(anchor, node),
      );
      maps = maps.flatMap((map) =>
        candidates.flatMap((candidate) => {
          const grown = new Map(map);
          return this.#matchNodes(anchor, candidate, grown, nodeNameMatch) ? [grown] : [];
        }),
      );
    }
    maps = maps.filter((map) => this.#isContained(map));
    return (this.#settings.removeOverlappingMatches ? withoutOverlaps(maps) : maps).map((nodesMap) => ({
      anchors: this.#anchors,
      nodesMap,
      placeholderNodes: this.#placeholders().map((node) => nodesMap.get(node) as Argument),
      returningNodes: [...new Set(this.#returned)].map((node) => nodesMap.get(node) as GraphNode),
    }));
  }

  #placeholders(): GraphNode[] {
    return this.pattern.nodes.filter((node) => node.op === "placeholder");
  }

  #areAlike(wanted: GraphNode, node: GraphNode, nodeNameMatch = ""): boolean {
    if (wanted.op === "placeholder" && !this.#settings.matchPlaceholder) return true;
    if (nodeNameMatch !== "" && node.name.includes(nodeNameMatch)) return true;
    return wanted.op === node.op && (wanted.op !== "call_function" || wanted.target === node.target);
  }

  #matchNodes(wanted: GraphNode, node: GraphNode, map: NodesMap, nodeNameMatch?: string): boolean {
    if (map.has(wanted)) return map.get(wanted) === node;
    if ([...map.values()].includes(node)) return false;
    if (!this.#areAlike(wanted, node, nodeNameMatch)) return this.#matchFused(wanted, node, map);
    map.set(wanted, node);
    if (wanted.op === "placeholder") return true;
    const args = wanted.op === "output" ? this.#returned : wanted.args;
    if (args.length !== node.args.length) return false;
    if (!this.#settings.ignoreLiterals && !isDeepStrictEqual(wanted.attrs, node.attrs)) return false;
    return args.every((argument, i) => this.#matchArguments(argument, node.args[i], map));
  }

  #matchFused(last: GraphNode, fused: GraphNode, map: NodesMap): boolean {
    const spelling = spellingOf(last, fused);
    if (!spelling || !(this.#settings.ignoreLiterals || isDeepStrictEqual(...spelling.settings))) return false;
    for (const node of spelling.nodes) map.set(node, fused);
    return spelling.arguments.every(([wanted, given]) => this.#matchArguments(wanted, given, map));
  }

  #matchArguments(wanted: Argument, given: Argument, map: NodesMap): boolean {
    if (isNode(wanted) && isNode(given)) return this.#matchNodes(wanted, given, map);
    if (!isNode(wanted)) return wanted === given || this.#settings.ignoreLiterals;
    if (wanted.op !== "placeholder") return false;
    if (!map.has(wanted)) map.set(wanted, given);
    return map.get(wanted) === given || this.#settings.ignoreLiterals;
  }

  /** Only inputs and results may be used outside a match. */
  #isContained(map: NodesMap): boolean {
    const matched = [...map].filter(([{ op }]) => op !== "placeholder") as [GraphNode, GraphNode][];
    const inside = new Set(matched.map(([, node]) => node));
    const returned = new Set(this.#returned.map((wanted) => map.get(wanted)));
    return [...inside].every((node) => returned.has(node) || [...node.users].every((user) => inside.has(user)));
  }
}

function splitNamed(result: unknown): { outputs: unknown[]; names: [string, GraphNode][] } {
  const last: unknown = Array.isArray(result) && result.length > 1 ? result.at(-1) : undefined;
  const isNames = last instanceof Object && last.constructor === Object && Object.values(last).every(isNode);
  if (isNames) return { outputs: (result as unknown[]).slice(0, -1), names: Object.entries(last) };
  throw new UsageError(
    "SubgraphMatcherWithNameNodeMap: the pattern must return its output and then an object of tensors, " +
      "as in [relu, { conv, relu }].",
  );
}

/** For a pattern that returns `[output, { conv, relu }]`: each match also has the graph's nodes under those names. */
export class SubgraphMatcherWithNameNodeMap extends SubgraphMatcher {
  protected override outputsOf(result: unknown): unknown {
    return splitNamed(result).outputs;
  }

  override match(graph: Graph, nodeNameMatch?: string): NamedMatch[] {
    const { names } = splitNamed(this.pattern.result);
    return super.match(graph, nodeNameMatch).map((match) => ({
      ...match,
      nameNodeMap: Object.fromEntries(names.map(([name, node]) => [name, match.nodesMap.get(node) as GraphNode])),
    }));
  }
}
