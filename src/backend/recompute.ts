import * as tf from "@tensorflow/tfjs";
import { backpropagate, releaseTape } from "./backward.js";
import { differentiable, isRecordingGradients, recordOn, tensorIdMark, type TapeNode } from "./engine-hook.js";
import { captureScopes, Scoped } from "./scoped.js";

interface Journal {
  recomputing: boolean;
  next<T>(compute: () => T): T;
}

const journal = new Scoped<Journal | null>(null);

/** Computes a value in the first run of a checkpointed function, and gives the same one back in its recomputation. */
export function rememberedForRecomputation<T>(compute: () => T): T {
  return journal.value ? journal.value.next(() => journal.with(null, compute)) : compute();
}

export function isRecomputing(): boolean {
  return journal.value?.recomputing ?? false;
}

function withJournal<T>(current: Journal, fn: () => T): T {
  const random = Math.random;
  Math.random = () => rememberedForRecomputation(random); // Dropout masks are seeded from it.
  try {
    return journal.with(current, fn);
  } finally {
    Math.random = random;
  }
}

function recordingJournal(entries: unknown[]): Journal {
  const outer = journal.value;
  const log = <T>(value: T) => (entries.push(value), value);
  return { recomputing: isRecomputing(), next: (compute) => log(outer ? outer.next(compute) : compute()) };
}

function recomputingJournal(entries: unknown[]): Journal {
  let position = 0;
  return { recomputing: true, next: <T>() => entries[position++] as T };
}

/** Tensors older than `mark` that the tape read: parameters, and whatever else the function closed over. */
function capturedTensors(tape: TapeNode[], mark: number): tf.Tensor[] {
  const read = tape.flatMap((node) => Object.values(node.inputs));
  return read.filter((tensor): tensor is tf.Tensor => tensor !== undefined && tensor !== null && tensor.id < mark);
}

/** A recomputation must not update running statistics a second time. */
function preservingBuffers<T>(tensors: tf.Tensor[], fn: () => T): T {
  const buffers = tensors.filter((tensor): tensor is tf.Variable => tensor instanceof tf.Variable && !tensor.trainable);
  const before = buffers.map((buffer) => tf.clone(buffer));
  try {
    return fn();
  } finally {
    buffers.forEach((buffer, i) => buffer.assign(before[i]));
  }
}

/**
 * Activation checkpointing: keeps only `inputs` for the backward pass and runs `fn` again there, with the same
 * precision, FP8 scales and random draws. Any other tensor that `fn` reads must still be alive by then.
 */
export function checkpointed(fn: (...inputs: tf.Tensor[]) => tf.Tensor, inputs: tf.Tensor[]): tf.Tensor {
  if (!isRecordingGradients()) return fn(...inputs);
  return tf.tidy(() => {
    const entries: unknown[] = [];
    const reenter = captureScopes();
    const firstTape: TapeNode[] = [];
    const mark = tensorIdMark();
    let output: tf.Tensor;
    try {
      output = withJournal(recordingJournal(entries), () => recordOn(firstTape, () => tf.tidy(() => fn(...inputs))));
    } finally {
      releaseTape(firstTape);
    }
    const captured = [...new Set(capturedTensors(firstTape, mark))].filter((tensor) => !inputs.includes(tensor));

    const recompute = (dy: tf.Tensor, saved: tf.Tensor[]) => {
      const tape: TapeNode[] = [];
      const run = () =>
        withJournal(recomputingJournal(entries), () => recordOn(tape, () => tf.tidy(() => fn(...saved))));
      try {
        const again = preservingBuffers(captured, () => reenter(run));
        const sources = [...saved, ...captured];
        const needed = sources.filter((x) => x.dtype === "float32" && !(x instanceof tf.Variable && !x.trainable));
        const grads = backpropagate(tape, again, dy, needed);
        return Object.fromEntries(sources.map((x, i) => [i, () => grads[needed.indexOf(x)] ?? tf.zeros(x.shape)]));
      } finally {
        releaseTape(tape);
      }
    };
    const sources = Object.fromEntries([...inputs, ...captured].entries());
    return differentiable(sources, (save) => (save(inputs), tf.clone(output)), recompute);
  });
}
