/** A model that was built without weights, and the places in it that a loader fills. */
import * as tf from "@tensorflow/tfjs";
import { BYTES_PER_VALUE } from "../../backend/index.js";
import { memoryLimit } from "../../backend/memory.js";
import { planModel, type ModelPlan } from "../../distributed/planning/model-plan.js";
import type { PlanningOptions } from "../../distributed/planning/plan-shards.js";
import type { ShardRule } from "../../distributed/planning/rules.js";
import { shapesOf } from "../../distributed/tensor-parallel/shapes.js";
import type { Module } from "../../nn/index.js";
import { joinPath } from "../../nn/names.js";
import { initialized, isPlaceholder } from "../../nn/placeholders.js";
import { UsageError } from "../../support/errors.js";

/** A field that holds a variable. Tied variables have several. */
export interface Slot {
  name: string;
  holder: object;
  key: string;
  empty: tf.Variable;
}

const isCollection = (value: unknown): value is object =>
  Array.isArray(value) ||
  (typeof value === "object" && value !== null && Object.getPrototypeOf(value) === Object.prototype);

/** The variables that a module holds itself, also inside arrays and plain objects. */
export function slotsOf(holder: object, path: string): Slot[] {
  return Object.entries(holder).flatMap(([key, value]): Slot[] => {
    const name = joinPath(path, key);
    if (isCollection(value)) return slotsOf(value, name);
    return value instanceof tf.Variable ? [{ name, holder, key, empty: value }] : [];
  });
}

export const allSlots = (model: Module): Slot[] =>
  model.namedModules().flatMap(([path, module]) => slotsOf(module, path));

export const zerosFor = (empty: tf.Variable): tf.Variable =>
  isPlaceholder(empty) ? tf.tidy(() => tf.variable(tf.zeros(empty.shape), empty.trainable)) : empty;

/** Gives every parameter its initial values. */
export function initialize(model: Module, make = initialized): void {
  const made = new Map<tf.Variable, tf.Variable>();
  for (const { holder, key, empty } of allSlots(model)) {
    if (!made.has(empty)) made.set(empty, make(empty));
    Reflect.set(holder, key, made.get(empty));
  }
}

export function checkFitsInMemory(
  owner: string,
  model: Module,
  storage: keyof typeof BYTES_PER_VALUE,
  fix: string,
): void {
  const bytes = BYTES_PER_VALUE[storage] * model.parameters().reduce((count, { size }) => count + size, 0);
  if (bytes <= memoryLimit()) return;
  const [needed, present] = [bytes, memoryLimit()].map((count) => (count / 2 ** 30).toFixed(1));
  throw new UsageError(
    `${owner}: the weights alone take ${needed} GiB, and this process may use ${present} GiB. ${fix}`,
  );
}

/** How the model would be split among ranks, if each value took so many bytes. */
export function planShardsOf(
  model: Module,
  rules: ShardRule[],
  ranks: number,
  options: PlanningOptions,
  bytesPerValue = 4,
): ModelPlan {
  const shapes = shapesOf(model);
  for (const { tensors } of shapes)
    for (const tensor of Object.values(tensors)) if (tensor) tensor.bytesPerValue = bytesPerValue;
  return planModel(shapes, rules, ranks, options);
}
