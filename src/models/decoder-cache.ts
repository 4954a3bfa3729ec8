import type * as tf from "@tensorflow/tfjs";
import { isRecordingGradients } from "../backend/index.js";
import { canReplay, Replay } from "../backend/replay.js";
import { interceptor } from "../graph/intercept.js";
import { TokenBuffer } from "../nn/index.js";

export interface LayerCache {
  keys: TokenBuffer;
  values: TokenBuffer;
}

/** What a decoder has read so far. It belongs to one generation, so several can share a model. */
export class DecoderCache {
  readonly #layers: LayerCache[] = [];
  #replay?: Replay;
  #isUnchanged?: () => boolean;
  /** Once a recording has failed or gone out of date, the next one probably would too. */
  #isWorthRecording = true;

  get length(): number {
    return this.#layers[0]?.keys.length ?? 0;
  }

  layer(index: number): LayerCache {
    return (this.#layers[index] ??= { keys: new TokenBuffer(), values: new TokenBuffer() });
  }

  /**
   * Runs `step`, which reads one more token into every layer, or replays it from the token before.
   * `watch` gives a test of whether the model is unchanged, or nothing if `step` may do more than call kernels.
   */
  readToken(inputs: tf.Tensor[], step: () => tf.Tensor, watch: () => (() => boolean) | undefined): tf.Tensor {
    const isPossible = this.#layers[0]?.keys.hasRoom && canReplay() && !isRecordingGradients() && !interceptor.value;
    const [replayed] = (isPossible && this.#isUnchanged?.() && this.#replay?.run(inputs)) || [];
    if (replayed) {
      for (const { keys, values } of this.#layers) keys.length = ++values.length;
      return replayed;
    }
    if (isPossible && this.#isWorthRecording) {
      this.#isUnchanged = this.#replay ? undefined : watch();
      this.#isWorthRecording = this.#isUnchanged !== undefined;
    }
    this.forgetReplay();
    if (!isPossible || !this.#isWorthRecording) return step();
    const { results, replay } = Replay.record(inputs, () => [step()]);
    this.#replay = replay;
    this.#isWorthRecording = replay !== undefined;
    return results[0];
  }

  /** A replay counts positions itself, so it cannot go on after tokens that were read in another way. */
  forgetReplay(): void {
    this.#replay = undefined;
  }

  clear(): void {
    this.forgetReplay();
    for (const { keys, values } of this.#layers.splice(0)) {
      keys.dispose();
      values.dispose();
    }
  }
}
