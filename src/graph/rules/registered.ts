/** Patterns that users register. */
import { isDeepStrictEqual } from "node:util";
import * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import { withoutGradients } from "../../backend/engine-hook.js";
import { preventReplay } from "../../backend/fresh.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { isNode, type Argument, type Graph, type GraphNode } from "../graph.js";
import { CUSTOM_GRADIENT, interceptor } from "../intercept.js";
import type { Fusion, Rule } from "../lazy/evaluate.js";
import type { Value } from "../lazy/value.js";
import { SubgraphMatcher } from "../matcher.js";
import { trace } from "../trace.js";
import { numberOf } from "./algebra.js";

const tensorFunction = <Result>() =>
  z.custom<(...inputs: tf.Tensor[]) => Result>((value) => typeof value === "function", "expected a function");

const patternOptions = z.strictObject({
  name: z.string().min(1).describe("What explain() counts its matches under"),
  pattern: tensorFunction<tf.Tensor>().describe("The ops to look for"),
  exampleInputs: z.array(z.custom<tf.Tensor>((value) => value instanceof tf.Tensor, "expected a tensor")).min(1),
  replacement: tensorFunction<tf.Tensor | undefined>().describe("What to run instead; undefined leaves a match alone"),
});

export type PatternOptions = z.input<typeof patternOptions>;

/** Their results' shapes depend on values, or they are not functions of their inputs. */
const UNFIT_OPS = [CUSTOM_GRADIENT, "getitem", "Multinomial", "Bincount", "DenseBincount"];
const MAX_TRACES = 256;

export const registeredPatterns = new Map<string, { rule: Rule; targets: Set<string> }>();

function checkPattern(name: string, graph: Graph): void {
  const refuse = (problem: string) => new UsageError(`registerPattern: the pattern "${name}" ${problem}`);
  if (!isNode(graph.result) || graph.result.op !== "call_function") throw refuse("must compute and return one tensor.");
  for (const { op, target, args } of graph.nodes) {
    if (op === "get_attr" || (op === "call_function" && args.length === 0)) {
      throw refuse("uses a tensor that is not one of its inputs. Make it an input.");
    }
    if (!UNFIT_OPS.includes(target)) continue;
    const what = target === "getitem" ? "an op with several results" : target;
    throw refuse(`uses ${what}, which compile cannot put off. Begin the pattern after it.`);
  }
}

/** The values that a pattern's inputs stand for. Unless `isExact`, only the kinds of ops are compared. */
function bind(graph: Graph, root: Value, isExact: boolean): Value[] | undefined {
  const bound = new Map<GraphNode, Value>();
  const fits = (wanted: Argument, value: Value): boolean => {
    if (!isNode(wanted)) return !isExact || numberOf(value) === wanted;
    if (bound.has(wanted)) return bound.get(wanted) === value;
    bound.set(wanted, value);
    if (wanted.op === "placeholder") return true;
    const { op } = value;
    if (op?.target !== wanted.target || op.inputs.length !== wanted.args.length) return false;
    if (isExact && !isDeepStrictEqual(op.attrs, wanted.attrs)) return false;
    return wanted.args.every((argument, i) => fits(argument, op.inputs[i]));
  };
  if (!isNode(graph.result) || !fits(graph.result, root)) return undefined;
  const inputs = graph.nodes.filter((node) => node.op === "placeholder").map((node) => bound.get(node));
  return inputs.every((input) => input !== undefined) ? inputs : undefined;
}

function ruleFor({ name, pattern, replacement }: PatternOptions, example: Graph): Rule {
  const traces = new Map<string, Graph | undefined>();
  // Axes, sizes and scales may follow the shapes, so the pattern is traced again for the shapes at hand.
  const traceFor = (inputs: Value[]) => {
    const key = inputs.map(({ shape, dtype }) => `${dtype}${shape}`).join(" ");
    if (traces.has(key)) return traces.get(key);
    if (traces.size >= MAX_TRACES) traces.clear();
    const zeros = inputs.map(({ shape, dtype }) => tf.zeros(shape, dtype));
    try {
      traces.set(
        key,
        interceptor.with(null, () => withoutGradients(() => trace(pattern, zeros))),
      );
    } catch {
      traces.set(key, undefined); // The pattern does not work on such inputs, so it is not what the user's code did.
    } finally {
      tf.dispose(zeros);
    }
    return traces.get(key);
  };
  return (root) => {
    const likely = bind(example, root, false);
    const graph = likely && traceFor(likely);
    const inputs = graph && bind(graph, root, true);
    if (!inputs?.every((input, i) => input === likely?.[i])) return undefined;
    const run: Fusion["run"] = (dataOf) => {
      preventReplay(`the replacement of the pattern "${name}" may have state in JavaScript`);
      const y = replacement(...inputs.map(dataOf));
      // It may be an input, or a tensor that the user keeps.
      return y instanceof tf.Tensor ? tf.clone(y) : y;
    };
    return { name, inputs, run };
  };
}

/**
 * Makes `compile` run `replacement` wherever code does what `pattern` does. Registered patterns are tried before the
 * built-in ones. Returns a function that takes the pattern out again.
 */
export function registerPattern(options: PatternOptions): () => void {
  const settings = parseOptions("registerPattern", patternOptions, options);
  const { name, pattern, exampleInputs } = settings;
  if (registeredPatterns.has(name)) throw new UsageError(`registerPattern: "${name}" is taken. Choose another name.`);
  const graph = new SubgraphMatcher(pattern, { exampleInputs }).pattern;
  checkPattern(name, graph);
  const targets = new Set(graph.nodes.filter((node) => node.op === "call_function").map((node) => node.target));
  const entry = { rule: ruleFor(settings, graph), targets };
  registeredPatterns.set(name, entry);
  return () => void (registeredPatterns.get(name) === entry && registeredPatterns.delete(name));
}
