/** Writes the part of the ONNX format that we use. The field numbers are those of its onnx.proto. */
import { createRequire } from "node:module";
import type * as protobuf from "protobufjs";
import { UsageError } from "../../support/errors.js";

const IR_VERSION = 8;
const OPSET = 17;
/** The most that a protocol buffer can hold. */
const MAX_BYTES = 2 ** 31 - 2 ** 24;

export const DATA_TYPES = { float32: 1, int8: 3, int64: 7, bool: 9, float64: 11 } as const;
export type DataType = keyof typeof DATA_TYPES;

const SCHEMA = `
  message Model { optional int64 irVersion = 1; optional string producerName = 2; optional Graph graph = 7; repeated Opset opsets = 8; }
  message Opset { optional string domain = 1; optional int64 version = 2; }
  message Graph { repeated Node nodes = 1; optional string name = 2; repeated Tensor initializers = 5; repeated Port inputs = 11; repeated Port outputs = 12; }
  message Node { repeated string inputs = 1; repeated string outputs = 2; optional string name = 3; optional string op = 4; repeated Attribute attributes = 5; }
  message Attribute { optional string name = 1; optional float f = 2; optional int64 i = 3; optional bytes s = 4; repeated int64 ints = 8; optional int32 type = 20; }
  message Tensor { repeated int64 dims = 1; optional int32 dataType = 2; optional string name = 8; optional bytes rawData = 9; }
  message Port { optional string name = 1; optional Type type = 2; }
  message Type { optional TensorType tensor = 1; }
  message TensorType { optional int32 dataType = 1; optional Shape shape = 2; }
  message Shape { repeated Dimension dims = 1; }
  message Dimension { optional int64 value = 1; optional string name = 2; }
`;

/** A plain number is an integer. */
export type Attribute = number | number[] | string | { float: number };

export interface OnnxNode {
  op: string;
  inputs: string[];
  outputs: string[];
  attributes: Record<string, Attribute>;
}

export interface Initializer {
  name: string;
  type: DataType;
  shape: number[];
  values: ArrayBufferView;
}

/** An input or an output. An axis of any length has a name. */
export interface Port {
  name: string;
  type: DataType;
  shape: (number | string)[];
}

export interface OnnxGraph {
  nodes: OnnxNode[];
  initializers: Initializer[];
  inputs: Port[];
  outputs: Port[];
}

function attributeMessage([name, value]: [string, Attribute]): object {
  if (typeof value === "number") return { name, type: 2, i: value };
  if (typeof value === "string") return { name, type: 3, s: Buffer.from(value) };
  if (Array.isArray(value)) return { name, type: 7, ints: value };
  return { name, type: 1, f: value.float };
}

function portMessage({ name, type, shape }: Port): object {
  const dims = shape.map((size) => (typeof size === "number" ? { value: size } : { name: size }));
  return { name, type: { tensor: { dataType: DATA_TYPES[type], shape: { dims } } } };
}

function tensorMessage({ name, type, shape, values }: Initializer): object {
  const rawData = Buffer.from(values.buffer, values.byteOffset, values.byteLength);
  return { name, dims: shape, dataType: DATA_TYPES[type], rawData };
}

export function checkFitsInFile(bytes: number): void {
  if (bytes <= MAX_BYTES) return;
  throw new UsageError(
    `The weights take ${(bytes / 2 ** 30).toFixed(1)} GiB, and an ONNX file holds at most 2. Export a smaller model, or a language model as gguf.`,
  );
}

export function encodeModel({ nodes, initializers, inputs, outputs }: OnnxGraph): Uint8Array {
  checkFitsInFile(initializers.reduce((bytes, { values }) => bytes + values.byteLength, 0));
  const { parse } = createRequire(import.meta.url)("protobufjs") as typeof protobuf;
  const graph = {
    name: "model",
    nodes: nodes.map((node) => ({
      ...node,
      name: `${node.op}:${node.outputs[0]}`,
      attributes: Object.entries(node.attributes).map(attributeMessage),
    })),
    initializers: initializers.map(tensorMessage),
    inputs: inputs.map(portMessage),
    outputs: outputs.map(portMessage),
  };
  const model = { irVersion: IR_VERSION, producerName: "trencadis", opsets: [{ domain: "", version: OPSET }], graph };
  return parse(SCHEMA).root.lookupType("Model").encode(model).finish();
}
