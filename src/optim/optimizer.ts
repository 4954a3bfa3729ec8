import * as tf from "@tensorflow/tfjs";
import { listNames } from "../nn/names.js";
import { copyOf, describeMismatch } from "../nn/variables.js";
import { UsageError } from "../support/errors.js";
import type { Description, State, Stateful } from "../support/state.js";
import type { Grouping, ParamGroup } from "./groups.js";
import { makeMasterWeight } from "./master-weights.js";
import { checkStateHeader, stateHeader } from "./saved-state.js";

export type Gradients = ReadonlyMap<tf.Variable, tf.Tensor | undefined>;

/** What an optimizer remembers about one parameter: counters, and variables of the parameter's shape. */
export type Slots = Record<string, number | tf.Variable>;

export interface Update<Settings> {
  parameter: tf.Variable;
  gradient: tf.Tensor;
  group: ParamGroup<Settings>;
}

export const zerosFor = (parameter: tf.Variable): tf.Variable =>
  tf.tidy(() => tf.variable(tf.zeros(parameter.shape), false));

/** The scaled gradient plus the L2 term. */
export function penalizedGradient(
  { parameter, gradient, group }: Update<{ weightDecay: number }>,
  scale: number,
): tf.Tensor {
  const scaled = scale === 1 ? gradient : tf.mul(gradient, scale);
  return group.weightDecay === 0 ? scaled : tf.add(scaled, tf.mul(parameter, group.weightDecay));
}

function disposeSlots(all: Iterable<Slots>): void {
  for (const slots of all) for (const slot of Object.values(slots)) if (typeof slot !== "number") slot.dispose();
}

/** Updates parameters from their gradients, and keeps its state under their names. */
export abstract class Optimizer<Settings extends { lr: number } = { lr: number }> implements Stateful {
  readonly paramGroups: ParamGroup<Settings>[];
  /** @internal What the `freeze` option took out of training. */
  readonly frozen: readonly tf.Variable[];
  /** The variables that are updated: the parameters, or their stand-ins. */
  protected names: ReadonlyMap<tf.Variable, string>;
  protected slots = new Map<tf.Variable, Slots>();
  readonly #parameterNames: ReadonlyMap<tf.Variable, string>;
  #standIns: ReadonlyMap<tf.Variable, tf.Variable> = new Map();

  protected constructor(
    /** The name in saved state and in messages. */
    readonly kind: string,
    { groups, names, frozen = [] }: Grouping<Settings>,
  ) {
    this.paramGroups = groups;
    this.frozen = frozen;
    this.names = this.#parameterNames = names;
  }

  /** @internal The parameters, under the names that saved state gives them. */
  namedParameters(): [string, tf.Variable][] {
    return [...this.#parameterNames].map(([parameter, name]) => [name, parameter]);
  }

  /**
   * @internal Updates other variables, such as a rank's slices, in place of the parameters. Gradients are still keyed
   * by parameter, and have the stand-in's shape. State from before must be loaded again in that shape.
   */
  useStandIns(standIns: ReadonlyMap<tf.Variable, tf.Variable>): void {
    this.#standIns = standIns;
    this.names = new Map(
      this.namedParameters().map(([name, parameter]) => [standIns.get(parameter) ?? parameter, name]),
    );
  }

  /** Applies one step. Each gradient is still to be multiplied by `gradientScale`. */
  protected abstract update(updates: Update<Settings>[], gradientScale: number): void;

  /** Parameters that are frozen or have no gradient are left alone, state and all. The caller keeps the gradients. */
  step(gradients: Gradients, { gradientScale = 1 }: { gradientScale?: number } = {}): void {
    if (!(gradients instanceof Map)) {
      throw new UsageError(
        `${this.kind}.step takes a Map from each tf.Variable to its gradient. Or call minimize(() => loss).`,
      );
    }
    const updates: Update<Settings>[] = [];
    for (const group of this.paramGroups) {
      for (const listed of group.parameters) {
        const gradient: tf.Tensor | undefined = gradients.get(listed);
        if (!gradient || !listed.trainable) continue;
        const parameter = this.#standIns.get(listed) ?? listed;
        if (!tf.util.arraysEqual(gradient.shape, parameter.shape)) {
          throw new UsageError(
            `The gradient of "${this.names.get(parameter)}" has the shape [${gradient.shape}], not [${parameter.shape}].`,
          );
        }
        makeMasterWeight(parameter);
        updates.push({ parameter, gradient, group });
      }
    }
    this.update(updates, gradientScale);
  }

  /** One step on the gradients of `loss`, for a loop of your own. Returns the loss before the step. */
  minimize(loss: () => tf.Scalar): tf.Scalar {
    const trainable = [...this.names.keys()].filter((parameter) => parameter.trainable);
    if (trainable.length === 0) throw new UsageError(`${this.kind}: every parameter is frozen. Unfreeze at least one.`);
    return tf.tidy(() => {
      const { value, grads } = tf.variableGrads(loss, trainable);
      this.step(new Map(trainable.map((parameter) => [parameter, grads[parameter.name]])));
      return value;
    });
  }

  /** @internal Each group's settings, for a resumed fit to compare. */
  trainingSettings(): Description {
    const groups = this.paramGroups.map((group) => ({
      ...group,
      lr: group.initialLr,
      initialLr: null,
      parameters: null,
    }));
    return groups.length === 1 ? groups[0] : { groups };
  }

  stateDict(): State {
    return {
      ...stateHeader(this.kind),
      groups: this.paramGroups.map(({ lr, initialLr }) => ({ lr, initialLr })),
      parameters: Object.fromEntries(
        [...this.slots].map(([variable, slots]) => [this.names.get(variable), { ...slots }]),
      ),
    };
  }

  /** Settings stay as they were constructed; a rate keeps the ratio to its initial rate that it had when saved. */
  loadStateDict(state: State): void {
    checkStateHeader(this.kind, state);
    const rates = state.groups as { lr: number; initialLr: number }[];
    const saved = Object.entries(state.parameters as Record<string, Record<string, number | tf.Tensor>>);
    const byName = new Map([...this.names].map(([variable, name]) => [name, variable]));
    const faults = saved.flatMap(([name, slots]) => {
      const parameter = byName.get(name);
      if (parameter === undefined) return `there is no parameter "${name}" here`;
      const tensors = Object.values(slots).filter((slot) => typeof slot !== "number");
      return tensors.map((slot) => describeMismatch(name, parameter, slot)).find(Boolean) ?? [];
    });
    if (rates.length !== this.paramGroups.length) {
      faults.unshift(`it has ${rates.length} parameter groups and this run has ${this.paramGroups.length}`);
    }
    if (faults.length > 0) {
      throw new UsageError(
        `The saved ${this.kind} state does not fit: ${listNames(faults, 3)}. Resume with the same model and groups, or load the weights alone.`,
      );
    }

    const restore = (slot: number | tf.Tensor) =>
      typeof slot === "number" ? slot : tf.tidy(() => tf.variable(copyOf(slot), false));
    const previous = this.slots;
    this.slots = new Map(
      saved.map(([name, slots]) => [
        byName.get(name) as tf.Variable,
        Object.fromEntries(Object.entries(slots).map(([key, slot]) => [key, restore(slot)])),
      ]),
    );
    disposeSlots(previous.values());
    this.paramGroups.forEach((group, index) => {
      const { lr, initialLr } = rates[index];
      if (initialLr === group.initialLr) group.lr = lr;
      else if (initialLr > 0) group.lr = (lr / initialLr) * group.initialLr;
    });
  }

  /** Frees the state. The parameters are not the optimizer's to free. */
  dispose(): void {
    disposeSlots(this.slots.values());
    this.slots.clear();
  }
}
