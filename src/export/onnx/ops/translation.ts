import type * as tf from "@tensorflow/tfjs";
import type { GraphBuilder } from "../builder.js";
import type { DataType } from "../file.js";
import type { Size } from "../sizes.js";

export const ONNX_TYPES = { float32: "float32", int32: "int64", bool: "bool" } as Record<tf.DataType, DataType>;

export interface Operand {
  /** Its name in the graph. */
  readonly name: string;
  /** NaN stands for a length that changes with the input in an unknown way. */
  shape: Size[];
  dtype: tf.DataType;
}

export interface Call<Attrs> {
  graph: GraphBuilder;
  /** By the kernel's names for them. One that was not given is absent. */
  inputs: Record<string, Operand>;
  attrs: Attrs;
  outputs: Omit<Operand, "name">[];
  refuse(what: string): never;
}

/** Adds the nodes that compute one kernel, and returns the names of its outputs. */
export type Translation<Attrs = Record<string, unknown>> = (call: Call<Attrs>) => string | string[];

export const TRANSLATIONS = new Map<string, Translation>();

export function translate<Attrs>(kernels: string | string[], translation: Translation<Attrs>): void {
  for (const kernel of [kernels].flat()) TRANSLATIONS.set(kernel, translation as Translation);
}

export const plusBias = (graph: GraphBuilder, value: string, bias?: Operand): string =>
  bias ? graph.op("Add", [value, bias.name]) : value;

/** The activation that a kernel applies to its own result. */
export function activated({ graph, attrs, refuse }: Call<{ activation?: string }>, value: string): string {
  const { activation = "linear" } = attrs;
  if (activation === "linear") return value;
  if (activation === "relu") return graph.op("Relu", [value]);
  if (activation === "sigmoid") return graph.op("Sigmoid", [value]);
  if (activation === "relu6") return graph.op("Clip", [value, graph.float(0), graph.float(6)]);
  return refuse(`the activation ${activation}`);
}
