import * as tf from "@tensorflow/tfjs";
import { type ElementType, type Handle, TYPE_CODES } from "../../backend/addon.js";
import { withoutGradients } from "../../backend/engine-hook.js";
import { precisionPolicy } from "../../backend/kernel-precision.js";
import { elementTypeOf } from "../../backend/native-backend.js";
import { storageOf, toStorage } from "../../backend/storage.js";
import { UsageError } from "../../support/errors.js";
import { evenSizes, startsOf, sum } from "../sizes.js";
import type { Communicator, Reduction, Split } from "./communicator.js";
import { failureError, reportFailure } from "./failure.js";
import { pack, unpack } from "./packing.js";
import { type RankAddon, requireNativeBackend } from "./rank-addon.js";

/** Up to this many values, sending everything to everyone beats scattering and gathering. The bits are the same. */
const SMALL_REDUCTION = 4096;

const handleOf = (tensor: tf.Tensor) => (tensor.throwIfDisposed(), requireNativeBackend().handleOf(tensor));

/** Runs ops as they are: off the tape, and out of reach of autocast. */
function plainly<T extends tf.Tensor>(work: () => tf.Tensor): T {
  return withoutGradients(() => precisionPolicy.with(null, () => tf.tidy(work))) as T;
}

function produce(shape: number[], type: ElementType, fill: (handle: Handle) => void): tf.Tensor {
  const backend = requireNativeBackend();
  const result = tf.engine().makeTensorFromTensorInfo(backend.allocate(shape, type), backend);
  fill(backend.handleOf(result));
  return result;
}

/** Goes through the backend, where a recording for a replay sees the call and knows that it cannot repeat it. */
function callAddon<T>(call: (addon: RankAddon) => T): T {
  try {
    return call(requireNativeBackend().addon as unknown as RankAddon);
  } catch (error) {
    throw failureError() ?? error;
  }
}

/** The `Communicator` over whichever link this process has joined: shared memory or MPI. */
export class Group implements Communicator {
  readonly size: number;

  /** `members` are ranks of the whole run, in rising order. A group of one needs no link. */
  constructor(
    private readonly members: readonly number[],
    readonly rank: number,
  ) {
    this.size = members.length;
  }

  /** Each rank's tensor is first multiplied by its entry in `factors`. */
  allReduce<T extends tf.Tensor>(tensor: T, reduction: Reduction = "sum", factors?: readonly number[]): T {
    if (reduction !== "sum" && reduction !== "max")
      throw new UsageError(`allReduce takes "sum" or "max", not "${reduction}".`);
    if (this.size === 1) return plainly(() => tf.clone(tensor));
    const isDirect = this.size === 2 || tensor.size <= SMALL_REDUCTION;
    const counts = isDirect ? this.members.map(() => tensor.size) : evenSizes(tensor.size, this.size);
    const starts = isDirect ? this.members.map(() => 0) : startsOf(counts);
    const [x, ownStart] = [handleOf(tensor), starts[this.rank]];
    return plainly(() =>
      produce(tensor.shape, elementTypeOf(tensor), (y) => {
        this.#reduce(x, starts, counts, y, ownStart, reduction, factors);
        if (!isDirect) callAddon((addon) => addon.gatherAcross(this.members, y, ownStart, counts, y));
      }),
    );
  }

  /** @internal Announces, by number, the tensors that `startAverage` will be given. It does not wait for the others. */
  beginAverages(weight: number, tensors: readonly number[]): void {
    callAddon((addon) => addon.beginAverages(this.members, weight, pack(["the backward pass", tensors.join()])));
  }

  /** @internal Consumes `tensor`. The result must not be read before `finishAverages`. */
  startAverage(tensor: tf.Tensor): tf.Tensor {
    const isOwn = storageOf(tensor) === "float32" && requireNativeBackend().claim(tensor);
    const own = isOwn ? tensor : plainly(() => tf.mul(toStorage(tensor, "float32"), 1));
    if (!isOwn) tensor.dispose();
    callAddon((addon) => addon.startAverage(handleOf(own)));
    return own;
  }

  /** @internal False if the tensors were left as they were, since a rank announced others or had no weight. */
  finishAverages(): boolean {
    return callAddon((addon) => addon.finishAverages()) === 1;
  }

  allGather<T extends tf.Tensor>(tensor: T, split: Split = {}): T {
    const axis = this.#axisOf(tensor, split);
    const sizes = split.sizes ?? this.allGatherValues(tensor.shape[axis], "allGather");
    if (sizes.length !== this.size || sizes[this.rank] !== tensor.shape[axis]) {
      throw new UsageError(
        `allGather: the sizes [${sizes}] do not give rank ${this.rank} its shape [${tensor.shape}].`,
      );
    }
    if (this.size === 1) return plainly(() => tf.clone(tensor));
    const shapeWith = (length: number) => tensor.shape.with(axis, length);
    const counts = sizes.map((length) => tf.util.sizeFromShape(shapeWith(length)));
    return plainly(() => {
      const flat = produce([sum(counts)], elementTypeOf(tensor), (y) => this.gatherInto(y, tensor, counts));
      if (axis === 0) return tf.reshape(flat, shapeWith(sum(sizes)));
      return tf.concat(
        tf.split(flat, counts).map((part, rank) => tf.reshape(part, shapeWith(sizes[rank]))),
        axis,
      );
    });
  }

  /** Fills a buffer with the ranks' parts, which have `counts` values. It makes no tensors, so a kernel may call it. */
  gatherInto(target: Handle, part: tf.Tensor, counts: readonly number[]): void {
    const x = handleOf(part);
    callAddon((addon) => addon.gatherAcross(this.members, x, 0, counts, target));
  }

  reduceScatter<T extends tf.Tensor>(tensor: T, split: Split = {}, factors?: readonly number[]): T {
    const axis = this.#axisOf(tensor, split);
    const sizes = split.sizes ?? evenSizes(tensor.shape[axis], this.size);
    if (sizes.length !== this.size || sum(sizes) !== tensor.shape[axis]) {
      throw new UsageError(`reduceScatter: the sizes [${sizes}] do not cut [${tensor.shape}] into ${this.size} parts.`);
    }
    if (this.size === 1) return plainly(() => tf.clone(tensor));
    const shapeWith = (length: number) => tensor.shape.with(axis, length);
    const counts = sizes.map((length) => tf.util.sizeFromShape(shapeWith(length)));
    return plainly(() => {
      const flatParts = () => tf.split(tensor, [...sizes], axis).map((part) => tf.reshape(part, [part.size]));
      const x = handleOf(axis === 0 ? tensor : tf.concat(flatParts()));
      return produce(shapeWith(sizes[this.rank]), elementTypeOf(tensor), (y) =>
        this.#reduce(x, startsOf(counts), counts, y, 0, "sum", factors),
      );
    });
  }

  broadcast<T extends tf.Tensor>(tensor: T, root = 0): T {
    if (this.members[root] === undefined)
      throw new UsageError(`broadcast: there is no rank ${root} in a group of ${this.size}.`);
    if (this.size === 1) return plainly(() => tf.clone(tensor));
    const counts = this.members.map((_, rank) => (rank === root ? tensor.size : 0));
    return plainly(() => produce(tensor.shape, elementTypeOf(tensor), (y) => this.gatherInto(y, tensor, counts)));
  }

  /** Ranks that come with different purposes have fallen out of step, and are told so. Tensors arrive as new ones. */
  allGatherValues<T>(value: T, purpose = "allGatherValues"): T[] {
    if (this.size === 1) return [value];
    const bytes = pack([purpose, value]);
    const lengths = this.#gatherBytes(
      new Uint8Array(Uint32Array.of(bytes.length).buffer),
      this.members.map(() => 4),
    );
    const counts = [...new Uint32Array(lengths.buffer)];
    const all = this.#gatherBytes(bytes, counts);
    return startsOf(counts).map((start, rank) => {
      if (rank === this.rank) return value;
      const [theirPurpose, theirs] = unpack(all.slice(start, start + counts[rank])) as [string, T];
      if (theirPurpose === purpose) return theirs;
      reportFailure("outOfStep", this.members[rank], `the first is at "${theirPurpose}", the second at "${purpose}"`);
      throw failureError();
    });
  }

  barrier(): void {
    this.allGatherValues(null, "barrier");
  }

  split(color: number): Group {
    if (!Number.isInteger(color)) throw new UsageError(`split takes a whole number as the colour, not ${color}.`);
    const colors = this.allGatherValues(color, "split");
    const members = this.members.filter((_, rank) => colors[rank] === color);
    return new Group(members, members.indexOf(this.members[this.rank]));
  }

  #axisOf(tensor: tf.Tensor, { axis = 0 }: Split): number {
    if (Number.isInteger(axis) && axis >= -tensor.rank && axis < tensor.rank) return (axis + tensor.rank) % tensor.rank;
    throw new UsageError(`A tensor of shape [${tensor.shape}] has no axis ${axis} to gather or scatter along.`);
  }

  #reduce(
    x: Handle,
    starts: readonly number[],
    counts: readonly number[],
    y: Handle,
    yStart: number,
    reduction: Reduction,
    factors: readonly number[] = this.members.map(() => 1),
  ): void {
    const isMax = reduction === "max";
    callAddon((addon) =>
      addon.reduceAcross(this.members, x, starts, counts, y, yStart, isMax, Float32Array.from(factors)),
    );
  }

  #gatherBytes(own: Uint8Array, counts: number[]): Uint8Array {
    const { addon: buffers } = requireNativeBackend();
    const all = new Uint8Array(sum(counts));
    const [x, y] = [own, all].map(({ length }) => buffers.allocate(TYPE_CODES.bool, length));
    try {
      buffers.write(x, own);
      callAddon((addon) => addon.gatherAcross(this.members, x, 0, counts, y));
      buffers.read(y, all);
      return all;
    } finally {
      buffers.release(x);
      buffers.release(y);
    }
  }
}

/** The group of a process that runs alone. */
export const ALONE = new Group([0], 0);
