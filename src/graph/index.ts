export { annotatedLayers } from "./annotations.js";
export { compile, explain, type CompileOptions, type Explanation } from "./compile.js";
export type { Graph, GraphNode } from "./graph.js";
export type { CompileReport } from "./lazy/session.js";
export { SubgraphMatcher, SubgraphMatcherWithNameNodeMap } from "./matcher.js";
export type { Match, MatcherOptions, NamedMatch } from "./matcher.js";
export { registerPattern, type PatternOptions } from "./rules/registered.js";
export { trace } from "./trace.js";
