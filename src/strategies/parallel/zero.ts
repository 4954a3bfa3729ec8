import * as tf from "@tensorflow/tfjs";
import type { Group, ShardLayout } from "../../distributed/index.js";
import type { Optimizer } from "../../optim/index.js";
import type { State } from "../../support/state.js";
import type { Gradients } from "../strategy.js";
import { PagedWeights } from "./paged-weights.js";
import { sliceLayout } from "./slices.js";
import { type Direction, mapOptimizerState, parametersOf } from "./state.js";

/** One fit under ZeRO. The optimizer sees only this rank's slice of each parameter, so its state is sliced too. */
export class ZeroPartition {
  readonly #slices = new Map<tf.Variable, tf.Variable>();
  #paged: PagedWeights | undefined;

  /** With `pagedParameters`, which is stage 3, the slices are all that a rank holds of the weights. */
  constructor(
    private readonly group: Group,
    private readonly optimizer: Optimizer,
    pagedParameters?: tf.Variable[],
  ) {
    for (const parameter of new Set([...parametersOf(optimizer), ...(pagedParameters ?? [])])) {
      const slice = tf.tidy(() => tf.variable(this.layoutOf(parameter).take(parameter), false));
      this.#slices.set(parameter, slice);
    }
    this.#switchOptimizer(this.#slices, "take");
    if (!pagedParameters) return;
    this.#paged = new PagedWeights(group, this.#slices);
    for (const parameter of this.#slices.keys()) this.#paged.pageOut(parameter);
  }

  layoutOf(parameter: tf.Variable): ShardLayout {
    return sliceLayout(this.group, parameter.shape);
  }

  settle(): void {
    this.#paged?.settle();
  }

  /** Takes up the values that a checkpoint or a callback has assigned to paged parameters. */
  adoptAssignments(): void {
    for (const parameter of this.#paged ? this.#slices.keys() : []) {
      if (this.#paged?.isPaged(parameter)) continue;
      this.#reslice(parameter);
      this.#paged?.pageOut(parameter);
    }
  }

  /** `gradients` are slices. */
  step(gradients: Gradients, gradientScale: number): void {
    if (this.#paged) this.adoptAssignments();
    else for (const parameter of gradients.keys()) this.#reslice(parameter);
    this.optimizer.step(gradients, { gradientScale });
    for (const parameter of gradients.keys()) {
      if (this.#paged) this.#paged.pageOut(parameter);
      else this.#gather(parameter);
    }
  }

  /** Makes the weights whole again, so that the model works without the other ranks. */
  gatherWeights(): void {
    if (!this.#paged) return;
    this.adoptAssignments();
    for (const parameter of this.#slices.keys()) this.#gather(parameter);
    this.#paged = undefined;
  }

  gatherOptimizerState(): void {
    this.#switchOptimizer(new Map(), "gather");
  }

  /** Slices that are still the only copy of the weights stay. */
  dispose(): void {
    this.optimizer.useStandIns(new Map());
    if (!this.#paged) tf.dispose([...this.#slices.values()]);
  }

  #reslice(parameter: tf.Variable): void {
    tf.tidy(() => this.#slices.get(parameter)?.assign(this.layoutOf(parameter).take(parameter)));
  }

  #gather(parameter: tf.Variable): void {
    tf.tidy(() => parameter.assign(this.layoutOf(parameter).gather(this.#slices.get(parameter) as tf.Variable)));
  }

  #switchOptimizer(standIns: Map<tf.Variable, tf.Variable>, direction: Direction): void {
    const { optimizer } = this;
    tf.tidy(() => {
      const state = mapOptimizerState(optimizer, optimizer.stateDict(), (slot, parameter) =>
        this.layoutOf(parameter)[direction](slot),
      );
      optimizer.useStandIns(standIns);
      if (Object.keys(state.parameters as State).length > 0) optimizer.loadStateDict(state);
    });
  }
}
