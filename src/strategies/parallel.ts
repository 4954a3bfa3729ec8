import * as tf from "@tensorflow/tfjs";
import type { Accelerator } from "../accelerators/index.js";
import { sumOfSquares } from "../backend/index.js";
import { ALONE, endWorld, joinWorld, launchedRank, sum, worldSizeFor } from "../distributed/index.js";
import type { Communicator, Group, ShardLayout, ShardLayouts } from "../distributed/index.js";
import { announceError, currentTransport } from "../distributed/launch/world.js";
import type { PlanningOptions } from "../distributed/planning/plan-shards.js";
import { laterGroup } from "../distributed/tensor-parallel/later-group.js";
import type { Module } from "../nn/index.js";
import type { Optimizer } from "../optim/index.js";
import { UsageError } from "../support/errors.js";
import type { State } from "../support/state.js";
import { AverageDuringBackward } from "./parallel/early-average.js";
import { sumGradients } from "./parallel/gradient-sums.js";
import type { ParallelPlan } from "./parallel/plan.js";
import { BufferMirror, copyFromFirstRank, requireSameBatch, variablesOf } from "./parallel/replicas.js";
import { nestLayouts } from "./parallel/slices.js";
import { type Direction, mapGradients, mapOptimizerState, mapWeights, parametersOf } from "./parallel/state.js";
import { ZeroPartition } from "./parallel/zero.js";
import { Strategy } from "./strategy.js";
import type { EarlyAverage, Gradients, PendingGradients, RankSet, WeightedGradients, WeightedSum } from "./strategy.js";

/** Data parallelism, ZeRO and tensor parallelism, in any combination. The named strategies only choose a plan. */
export abstract class ParallelStrategy extends Strategy {
  readonly #plan: ParallelPlan;
  #hardware: { accelerator: Accelerator; devices: number } | undefined;
  #size = 1;
  #groups: Record<RankSet, Group> = { world: ALONE, data: ALONE, tensor: ALONE };
  #layouts: ShardLayouts = new Map();
  #shared = new WeakSet<tf.Variable>();
  #hasComparedBatches = false;
  #earlyAverage: AverageDuringBackward | undefined;
  #fit: { optimizer: Optimizer; outlivesFit: boolean; buffers: BufferMirror; zero?: ZeroPartition } | undefined;

  constructor(plan: ParallelPlan) {
    super();
    this.#plan = plan;
  }

  /** @internal */
  override get ownDevices(): number | undefined {
    const { parallelDevices } = this.#plan;
    return Array.isArray(parallelDevices) ? parallelDevices.length : parallelDevices;
  }

  override get globalRank(): number {
    return this.#size > 1 ? launchedRank() : 0;
  }

  override get worldSize(): number {
    return this.#size;
  }

  override get world(): Communicator {
    return this.#groups.world;
  }

  override get dataGroup(): Communicator {
    return this.#groups.data;
  }

  /** The ranks that hold one copy of the model between them. */
  get tensorGroup(): Communicator {
    return this.#groups.tensor;
  }

  /** @internal What a loader needs to read only this rank's slices, before the ranks have met. */
  get plannedSplit(): (PlanningOptions & { group: Communicator }) | undefined {
    const planning = this.#hardware && this.#plan.tensorParallel?.planning?.(this.#hardware.accelerator);
    const size = this.tensorSize;
    return planning && { ...planning, group: laterGroup(this.globalRank % size, size, () => this.tensorGroup) };
  }

  /** How many ranks share a model. */
  protected get tensorSize(): number {
    const { tensorParallel } = this.#plan;
    return tensorParallel ? (tensorParallel.size ?? this.#size) : 1;
  }

  override connect(hardware: { accelerator: Accelerator; devices: number }): void {
    this.#hardware = hardware;
    this.#size = worldSizeFor(hardware.devices);
    if (this.#size % this.tensorSize === 0) return;
    throw new UsageError(
      `Tensor parallelism over ${this.tensorSize} ranks needs a multiple of ${this.tensorSize} devices, not ${this.#size}.`,
    );
  }

  override async launch(): Promise<string | undefined> {
    const world = await joinWorld({ devices: this.#hardware?.devices ?? 1, timeout: this.#plan.timeout });
    const { tensorSize } = this;
    const [data, tensor] = [world.rank % tensorSize, Math.floor(world.rank / tensorSize)].map((c) => world.split(c));
    this.#groups = { world, data, tensor };
    if (world.size === 1) return undefined;
    const parts = [
      data.size > 1 && `${data.size} data-parallel`,
      tensor.size > 1 && `${tensor.size} tensor-parallel`,
    ].filter(Boolean);
    const zero = this.#zeroStage > 0 ? `, ZeRO stage ${this.#zeroStage}` : "";
    return `${this.name} on ${world.size} ranks over ${currentTransport()}: ${parts.join(" x ")}${zero}`;
  }

  override announceError(error: unknown): void {
    if (this.#size > 1) announceError(error);
  }

  override async abort(error: unknown): Promise<unknown> {
    return this.#size > 1 ? endWorld(error) : error;
  }

  override allGather<T>(purpose: string, value: T, among: RankSet = "world"): T[] {
    this.#fit?.zero?.settle();
    const { world, tensor } = this.#groups;
    if (among !== "data") return this.#groups[among].allGatherValues(value, purpose);
    // One rank speaks for each copy of the model, so that all ranks get the very same answer.
    const all = world.allGatherValues(tensor.rank === 0 ? value : undefined, purpose);
    return all.filter((_, rank) => rank % tensor.size === 0) as T[];
  }

  override setupModule(module: Module): void {
    const { tensorParallel } = this.#plan;
    const split = () =>
      tensorParallel && this.#hardware
        ? tensorParallel.split(module, this.tensorGroup, this.#hardware.accelerator)
        : new Map();
    this.#hasComparedBatches = false;
    this.#shared = new WeakSet();
    this.#layouts = tensorParallel?.isSplit?.(module) ? split() : new Map();
    this.#shareWeights(module);
    this.#layouts = split();
    this.#shared = new WeakSet(variablesOf(module));
  }

  override setupOptimizer(module: Module, optimizer: Optimizer, { outlivesFit }: { outlivesFit: boolean }): void {
    if (this.#layouts.size > 0 && parametersOf(optimizer).some(({ isDisposed }) => isDisposed)) {
      throw new UsageError(
        "The optimizer was made before the model was split, so it holds the old parameters. Make it in configureOptimizers().",
      );
    }
    this.#shareWeights(module); // Stock layers may have made theirs only now.
    const { data } = this.#groups;
    const paged = this.#zeroStage === 3 ? module.parameters() : undefined;
    const zero = this.#zeroStage > 0 ? new ZeroPartition(data, optimizer, paged) : undefined;
    this.#fit = { optimizer, outlivesFit, zero, buffers: new BufferMirror(data, module) };
  }

  override finishFit(): void {
    const fit = this.#fit;
    if (!fit?.zero) return;
    fit.zero.settle();
    fit.zero.gatherWeights();
    if (!fit.outlivesFit) return;
    fit.zero.gatherOptimizerState();
    fit.zero.dispose();
    fit.zero = undefined;
  }

  override releaseOptimizer(): void {
    this.#fit?.zero?.dispose();
    this.#fit = this.#earlyAverage = undefined;
  }

  override shardBatch<Batch>(batch: Batch): Batch {
    if (!this.#hasComparedBatches) requireSameBatch(this.#groups.tensor, batch);
    this.#hasComparedBatches = true;
    return batch;
  }

  /** @internal */
  override averageEarly(): EarlyAverage | undefined {
    // ZeRO and tensor parallelism use the link during the backward pass, and a subclass may reduce in its own way.
    const isPlain = this.#zeroStage === 0 && this.tensorSize === 1 && this.dataGroup.size > 1;
    if (!isPlain || this.reduceGradients !== ParallelStrategy.prototype.reduceGradients) return undefined;
    const { group, parameters } = this.#summing();
    return (this.#earlyAverage = new AverageDuringBackward(group, parameters));
  }

  override accumulate(batch: WeightedGradients): WeightedGradients {
    return this.#accumulatesSlices ? this.#average(batch) : batch;
  }

  override reduceGradients(window: WeightedGradients): Gradients {
    const isAveraged = this.#earlyAverage?.hasAveraged || this.#accumulatesSlices;
    this.#earlyAverage = undefined;
    return isAveraged || this.dataGroup.size === 1 ? window.gradients : this.#average(window).gradients;
  }

  override gradientNorm(gradients: Gradients): number {
    const { data, tensor } = this.#groups;
    const copiesOf = (variable: tf.Variable) =>
      (this.#layouts.has(variable) ? 1 : tensor.size) * (this.#zeroStage > 0 ? 1 : data.size);
    const own = sum([...gradients].map(([variable, gradient]) => sumOfSquares([gradient]) / copiesOf(variable)));
    return Math.sqrt(sum(this.allGather("the gradient norm", own)));
  }

  override optimizerStep(optimizer: Optimizer, gradients: Gradients, gradientScale: number): void {
    const { zero, buffers } = this.#fit ?? {};
    zero?.settle();
    if (zero) zero.step(gradients, gradientScale);
    else optimizer.step(gradients, { gradientScale });
    buffers?.update();
  }

  override reduceMetrics(sums: Map<string, WeightedSum>): Map<string, WeightedSum> {
    const reduced = new Map<string, WeightedSum>();
    for (const [key, part] of this.allGather("reducing metrics", sums, "data").flatMap((each) => [...each])) {
      const earlier = reduced.get(key) ?? { sum: 0, weight: 0 };
      reduced.set(key, { ...part, sum: earlier.sum + part.sum, weight: earlier.weight + part.weight });
    }
    return reduced;
  }

  override agreeToStop(wantsToStop: boolean): boolean {
    return this.allGather("deciding whether to stop", wantsToStop).includes(true);
  }

  override fullModuleState(module: Module): Record<string, tf.Tensor> {
    this.allGather("gathering the weights", null);
    return mapWeights(module, module.stateDict(), this.#layouts, "gather");
  }

  override loadModuleState(module: Module, weights: Record<string, tf.Tensor>): void {
    tf.tidy(() => void module.loadStateDict(mapWeights(module, weights, this.#layouts, "take"), { strict: true }));
    this.#fit?.zero?.adoptAssignments();
  }

  /** Only rank 0 keeps the tensors, since only it writes them. */
  override fullOptimizerState(optimizer: Optimizer): State {
    this.allGather("gathering the optimizer's state", null);
    return mapOptimizerState(optimizer, optimizer.stateDict(), (slot, parameter) => {
      const whole = this.#layoutOf(parameter, true)?.gather(slot);
      return !whole ? slot : this.isGlobalZero ? whole : (whole.dispose(), null);
    });
  }

  override loadOptimizerState(optimizer: Optimizer, state: State): void {
    const take = (slot: tf.Tensor, parameter: tf.Variable) => this.#layoutOf(parameter, true)?.take(slot) ?? slot;
    tf.tidy(() => optimizer.loadStateDict(mapOptimizerState(optimizer, state, take)));
  }

  override fullGradients(pending: PendingGradients): PendingGradients {
    if (!this.#accumulatesSlices && this.dataGroup.size > 1) {
      const all = this.allGather("gathering gradients", { unit: pending.unit, weight: pending.weight }, "data");
      const factors = all.map(({ unit }) => unit);
      const sums = sumGradients({ ...this.#summing(), gradients: pending.sums, factors });
      pending = { sums, unit: 1, weight: sum(all.map(({ weight }) => weight)) };
    }
    return { ...pending, sums: this.#mapGradients(pending.sums, "gather") };
  }

  override localGradients({ sums, unit, weight }: PendingGradients): PendingGradients {
    const sharers = this.#accumulatesSlices ? 1 : this.dataGroup.size;
    return { sums: this.#mapGradients(sums, "take"), unit: unit / sharers, weight: weight / sharers };
  }

  get #zeroStage(): number {
    return this.dataGroup.size > 1 ? (this.#plan.zeroStage ?? 0) : 0;
  }

  /** From stage 2 on, gradients are summed and sliced after every batch, and not only before a step. */
  get #accumulatesSlices(): boolean {
    return this.#zeroStage >= 2;
  }

  #summing() {
    return { group: this.#groups.data, parameters: this.#fit ? parametersOf(this.#fit.optimizer) : [] };
  }

  #average({ gradients, weight }: WeightedGradients): WeightedGradients {
    const weights = this.allGather("averaging gradients", weight, "data");
    const factors = weights.map((each) => each / sum(weights));
    const scatter = this.#zeroStage > 0;
    return {
      gradients: sumGradients({ ...this.#summing(), gradients, factors, scatter, consume: true }),
      weight: sum(weights),
    };
  }

  #shareWeights(module: Module): void {
    for (const variable of variablesOf(module)) {
      if (!this.#shared.has(variable))
        copyFromFirstRank(this.#groups[this.#layouts.has(variable) ? "data" : "world"], variable);
    }
  }

  #layoutOf(parameter: tf.Variable, isSliced: boolean): ShardLayout | undefined {
    return nestLayouts(this.#layouts.get(parameter), isSliced ? this.#fit?.zero?.layoutOf(parameter) : undefined);
  }

  #mapGradients(sums: Gradients, direction: Direction): Gradients {
    return mapGradients(sums, (parameter) => this.#layoutOf(parameter, this.#accumulatesSlices), direction);
  }
}
