/**
 * The one way to change a layer. The layer stays the same object, so its name, its ties and every reference to it
 * hold. Its changes nest in a fixed order, whichever was made first, and each can be undone without the others.
 */
import * as tf from "@tensorflow/tfjs";
import { allowReplayThrough, describeObstacle } from "../backend/replay/trust.js";
import type { Module } from "./module.js";

/** A module, or a stock layer. */
export type Part = Module | tf.layers.Layer;
export type Method = (...args: unknown[]) => unknown;
export type Undo = () => void;

/** From the innermost, next to the layer's own method, to the outermost. */
const KINDS = ["fp8", "quantized", "calibration", "adapter", "shard", "recompute", "compile", "watch"] as const;
export type ChangeKind = (typeof KINDS)[number];

export interface Change {
  kind: ChangeKind;
  /** Runs in place of the method. `next` runs the changes inside this one, and then the method. */
  around?(next: Method, args: unknown[]): unknown;
  /** The default is a module's `forward`, or a stock layer's `call`. */
  methods?: readonly string[];
  /** What the layer has while the change lasts. As with any field, enumerable variables become its parameters. */
  members?: PropertyDescriptorMap;
  /** The class that the changed layer is an instance of. See `isChangedTo`. */
  type?: abstract new (...args: never[]) => object;
  /** The name under which the layer's earlier fields are listed meanwhile, such as "base_layer". */
  nestsUnder?: string;
}

interface Changes {
  /** Innermost first. */
  list: Change[];
  /** The fields that each change's members hide. */
  hidden: Map<Change, Record<string, PropertyDescriptor | undefined>>;
  /** Methods that someone had put on the object itself before it was changed. */
  ownMethods: Map<string, PropertyDescriptor | undefined>;
}

const records = new WeakMap<object, Changes>();
const dispatchers = new WeakSet<object>();

const depthOf = (kind: ChangeKind) => KINDS.indexOf(kind);
const mainMethod = (layer: object) => (layer instanceof tf.layers.Layer ? "call" : "forward");
const methodsOf = (layer: object, { around, methods }: Change) => (around ? (methods ?? [mainMethod(layer)]) : []);

export const changesOf = (layer: unknown): readonly Change[] => records.get(layer as object)?.list ?? [];

export const changeOf = (layer: unknown, kind: ChangeKind): Change | undefined =>
  changesOf(layer).find((change) => change.kind === kind);

export const hasChange = (layer: unknown, kind: ChangeKind): boolean => changeOf(layer, kind) !== undefined;

function setField(layer: object, key: string, descriptor: PropertyDescriptor | undefined): void {
  if (descriptor) Object.defineProperty(layer, key, { ...descriptor, configurable: true });
  else Reflect.deleteProperty(layer, key);
}

/** The method with the changes that lie inside `depth`. */
function compose(layer: object, name: string, depth: number): Method {
  const method: Method = records.get(layer)?.ownMethods.get(name)?.value ?? Object.getPrototypeOf(layer)[name];
  return changesOf(layer)
    .filter((change) => depthOf(change.kind) < depth && methodsOf(layer, change).includes(name))
    .reduce<Method>(
      (next, change) =>
        (...args) =>
          change.around?.(next, args),
      method.bind(layer),
    );
}

/** Each change gives the layer a new function, so whatever watches its fields sees that it has changed. */
function redirect(layer: object, { list, ownMethods }: Changes, name: string): void {
  const own = Object.getOwnPropertyDescriptor(layer, name);
  if (!ownMethods.has(name)) ownMethods.set(name, own);
  // Someone has since put a method around ours, which still leads through the changes.
  else if (own && !dispatchers.has(own.value)) return;
  if (list.some((change) => methodsOf(layer, change).includes(name))) {
    const value: Method = (...args) => compose(layer, name, KINDS.length)(...args);
    dispatchers.add(value);
    const obstacle = list.find(({ kind }) => kind !== "quantized" && kind !== "compile");
    if (obstacle) describeObstacle(value, `is changed by ${obstacle.kind}, which works in JavaScript at every step`);
    else allowReplayThrough(value, [ownMethods.get(name)?.value]);
    setField(layer, name, { value, writable: true, enumerable: true });
  } else {
    setField(layer, name, ownMethods.get(name));
    ownMethods.delete(name);
  }
}

function redirectAll(layer: object, record: Changes, change: Change): void {
  for (const name of methodsOf(layer, change)) {
    if (typeof Reflect.get(layer, name) === "function") redirect(layer, record, name);
  }
}

/** Changes the layer in place, and returns what undoes that. Of two changes of one kind, the later is the outer. */
export function changeLayer(layer: Part, change: Change): Undo {
  const record: Changes = records.get(layer) ?? { list: [], hidden: new Map(), ownMethods: new Map() };
  records.set(layer, record);
  record.list = [...record.list, change].sort((a, b) => depthOf(a.kind) - depthOf(b.kind));
  const members = Object.entries(change.members ?? {});
  const hidden = members.map(([key]) => [key, Object.getOwnPropertyDescriptor(layer, key)]);
  record.hidden.set(change, Object.fromEntries(hidden));
  for (const [key, descriptor] of members) setField(layer, key, descriptor);
  redirectAll(layer, record, change);
  return () => remove(layer, change);
}

function remove(layer: Part, change: Change): void {
  const record = records.get(layer);
  const hidden = record?.hidden.get(change);
  if (!record || !hidden) return;
  record.list = record.list.filter((other) => other !== change);
  record.hidden.delete(change);
  for (const [key, descriptor] of Object.entries(hidden)) setField(layer, key, descriptor);
  redirectAll(layer, record, change);
}

/** Undoes the layer's changes of one kind. */
export function undoChange(layer: Part, kind: ChangeKind): void {
  for (const change of changesOf(layer)) if (change.kind === kind) remove(layer, change);
}

export const undoAll =
  (undos: readonly Undo[]): Undo =>
  () =>
    undos.forEach((undo) => undo());

/** The module as a change of this kind finds it: its `forward` leaves out that change and those around it. */
export function seenFrom<Layer extends Module>(layer: Layer, kind: ChangeKind): Layer {
  const depth = depthOf(kind);
  const get = (_: object, key: string | symbol): unknown => {
    if (key === "forward") return compose(layer, key, depth);
    const hiders = changesOf(layer).filter((change) => depthOf(change.kind) >= depth);
    const hidden = hiders.map((change) => records.get(layer)?.hidden.get(change)?.[key as string]).find(Boolean);
    const value: unknown = hidden ? hidden.value : Reflect.get(layer, key);
    return typeof value === "function" && key !== "constructor" ? value.bind(layer) : value;
  };
  return new Proxy<Layer>(layer, { get });
}

/** Runs `work` while the layer has other values in some fields. */
export function withFields<Result>(layer: object, fields: Record<string, unknown>, work: () => Result): Result {
  const before = Object.fromEntries(Object.keys(fields).map((key) => [key, Reflect.get(layer, key)]));
  Object.assign(layer, fields);
  try {
    return work();
  } finally {
    Object.assign(layer, before);
  }
}

/** `instanceof` for a class that stands for a change, such as `QuantizedLinear`. */
export function isChangedTo(type: { prototype: object }, value: unknown): boolean {
  return changesOf(value).some(
    (change) => change.type && (change.type === type || Object.prototype.isPrototypeOf.call(type, change.type)),
  );
}

/** The layer's method apart from its changes: its class's, unless someone has put another on the object. */
export function plainMethodOf(layer: Part): unknown {
  const name = mainMethod(layer);
  const current: unknown = Reflect.get(layer, name);
  if (!dispatchers.has(current as object)) return current;
  return records.get(layer)?.ownMethods.get(name)?.value ?? Object.getPrototypeOf(layer)[name];
}
