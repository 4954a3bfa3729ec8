import { UsageError } from "../../support/errors.js";
import { defaultCallbacks } from "../assemble.js";
import { checkpointOfFolder, findLastCheckpoint } from "../run-folder.js";
import type { Trainer } from "../trainer.js";

/** The file that a `ckptPath` stands for. */
export function resolveCheckpointPath(trainer: Trainer, ckptPath: string): string {
  if (ckptPath === "last") {
    const { defaultRootDir } = trainer.settings;
    const last = trainer.lastCheckpointPath ?? findLastCheckpoint(defaultRootDir);
    if (last) return last;
    throw new UsageError(
      `ckptPath is "last", but no run in "${defaultRootDir}" has checkpoints/last.safetensors. Give a path.`,
    );
  }
  if (ckptPath !== "best") return checkpointOfFolder(ckptPath) ?? ckptPath;
  const { ModelCheckpoint } = defaultCallbacks;
  for (const callback of trainer.callbacks) {
    if (ModelCheckpoint && callback instanceof ModelCheckpoint && callback.bestModelPath) return callback.bestModelPath;
  }
  throw new UsageError(
    'ckptPath is "best", but no ModelCheckpoint of this Trainer has saved a best model. Give a path.',
  );
}
