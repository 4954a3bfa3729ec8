/** What code tells a recording for a replay about the values that JavaScript gives it. Outside one, these do nothing. */
import * as tf from "@tensorflow/tfjs";

export interface RecordingListener {
  fresh(make: () => tf.Tensor): tf.Tensor;
  advancing(position: number): number;
  assumeUnchanged(tensor: tf.Tensor): void;
  decline(reason: string): void;
}

let recording: RecordingListener | undefined;

export function whileRecording<T>(listener: RecordingListener, step: () => T): T {
  recording = listener;
  try {
    return step();
  } finally {
    recording = undefined;
  }
}

export const isRecordingReplay = (): boolean => recording !== undefined;

/** A tensor that `make` builds from JavaScript values. A replay calls it again, so it must read nothing of the step. */
export const fresh = (make: () => tf.Tensor): tf.Tensor => (recording ? recording.fresh(make) : make());

/** Marks an argument of a native call as one that grows with the position in a cache. Do no arithmetic on the result. */
export const advancing = (position: number): number => (recording ? recording.advancing(position) : position);

/** For code that uses values of `tensor` that it read earlier. The replay ends when the tensor gets others. */
export const assumeUnchanged = (tensor: tf.Tensor): void => recording?.assumeUnchanged(tensor);

/** `reason` ends the sentence "The step is not replayed because ...". */
export const preventReplay = (reason: string): void => recording?.decline(reason);

const randomWord = () => Math.floor(Math.random() * 2 ** 32) | 0;

/** An int32 `[2]` key for a counter-based generator. It follows `Math.random`, and so `seedEverything`. */
export const drawSeed = (): tf.Tensor => fresh(() => tf.tensor1d([randomWord(), randomWord()], "int32"));
