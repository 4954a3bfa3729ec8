/** Walks over what a checkpoint holds for each parameter, to go between a rank's parts and the whole. */
import * as tf from "@tensorflow/tfjs";
import type { ShardLayout, ShardLayouts } from "../../distributed/index.js";
import type { Module } from "../../nn/index.js";
import type { Optimizer } from "../../optim/index.js";
import type { State } from "../../support/state.js";
import type { Gradients } from "../strategy.js";

export type Direction = keyof ShardLayout;

export const parametersOf = (optimizer: Optimizer): tf.Variable[] =>
  optimizer.paramGroups.flatMap((group) => group.parameters);

/** An optimizer's state, with `change` applied to each tensor that it keeps for a parameter. */
export function mapOptimizerState(
  optimizer: Optimizer,
  state: State,
  change: (slot: tf.Tensor, parameter: tf.Variable) => tf.Tensor | null,
): State {
  const byName = new Map(optimizer.namedParameters());
  const changeSlots = (slots: State, parameter?: tf.Variable) =>
    Object.entries(slots).map(([key, slot]) => [
      key,
      parameter && slot instanceof tf.Tensor ? change(slot, parameter) : slot,
    ]);
  const parameters = Object.entries((state.parameters ?? {}) as Record<string, State>).map(([name, slots]) => [
    name,
    Object.fromEntries(changeSlots(slots, byName.get(name))),
  ]);
  return { ...state, parameters: Object.fromEntries(parameters) };
}

export function mapWeights(
  module: Module,
  weights: Record<string, tf.Tensor>,
  layouts: ShardLayouts,
  direction: Direction,
) {
  const variables = module.stateDict() as Record<string, tf.Variable>;
  const convert = (name: string, weight: tf.Tensor) => {
    const isOwnPart = direction === "take" && weight === variables[name];
    return (isOwnPart ? undefined : layouts.get(variables[name])?.[direction](weight)) ?? weight;
  };
  return Object.fromEntries(Object.entries(weights).map(([name, weight]) => [name, convert(name, weight)]));
}

export function mapGradients(
  gradients: Gradients,
  layoutOf: (parameter: tf.Variable) => ShardLayout | undefined,
  direction: Direction,
): Gradients {
  return new Map(
    [...gradients].map(([parameter, each]) => [parameter, layoutOf(parameter)?.[direction](each) ?? each]),
  );
}
