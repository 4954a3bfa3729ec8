import * as tf from "@tensorflow/tfjs";
import { storageOf, tensorBytes, tensorFromBytes } from "../../backend/index.js";
import type { SafetensorsFile } from "../../io/index.js";
import { forEachRun, sliceShape, takeSlice, type TensorSlice } from "../../io/slices.js";
import { UsageError } from "../../support/errors.js";
import type { Communicator } from "../communication/communicator.js";
import type { ShardLayout } from "../communication/shard-layout.js";
import type { Placement } from "../planning/model-plan.js";

/** Tensors that were read as slices, each with the name of its parameter. */
const readAsSlices = new WeakMap<tf.Tensor, string>();

/** A tensor of which each rank holds a slice. Bytes are only moved, so every storage comes through exactly. */
export class SliceLayout implements ShardLayout {
  readonly wholeShape: number[];
  /** This rank's. */
  readonly slice: TensorSlice;
  /** Each rank's length along the axis. */
  readonly sizes: number[];

  constructor(
    private readonly name: string,
    private readonly placement: Placement,
    private readonly group: Communicator,
  ) {
    this.wholeShape = placement.shape;
    this.slice = placement.slices[group.rank];
    this.sizes = placement.slices.map((slice) => sliceShape(placement.shape, slice)[slice.axis]);
  }

  /** Reads only this rank's bytes, into a tensor that `take` accepts in place of the whole. */
  read(file: SafetensorsFile, name: string): tf.Tensor {
    if (!tf.util.arraysEqual(file.info(name).shape, this.wholeShape)) return file.read(name);
    const part = file.read(name, this.slice);
    readAsSlices.set(part, this.name);
    return part;
  }

  take(whole: tf.Tensor): tf.Tensor {
    if (readAsSlices.get(whole) === this.name) return tf.clone(whole);
    const { wholeShape, slice } = this;
    if (!tf.util.arraysEqual(whole.shape, wholeShape)) {
      throw new UsageError(`"${this.name}" is [${whole.shape}] in the saved state but [${wholeShape}] here.`);
    }
    return takeSlice(whole, slice);
  }

  gather(part: tf.Tensor): tf.Tensor {
    const { wholeShape, slice, sizes } = this;
    const byRank = this.group.allGather(part, { axis: slice.axis, sizes });
    if (slice.ranges.length === 1) return byRank;
    // A fused weight arrives as Q K V, Q K V and belongs as Q Q, K K, V V.
    const source = tensorBytes(byRank);
    byRank.dispose();
    const bytes = new Uint8Array(source.length);
    const arrival = { axis: slice.axis, ranges: this.placement.slices.flatMap(({ ranges }) => ranges) };
    const elementBytes = source.length / tf.util.sizeFromShape(wholeShape);
    forEachRun(wholeShape, arrival, elementBytes, (to, from, n) => bytes.set(source.subarray(from, from + n), to));
    return tensorFromBytes(bytes, wholeShape, storageOf(part));
  }
}
