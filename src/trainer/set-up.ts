import type { DataModule } from "../data/index.js";
import { UsageError } from "../support/errors.js";
import type { Stage } from "./events.js";
import type { TrainingModule } from "./training-module.js";

interface SetUpOptions {
  checkpointVersion?: number;
  notify?: (message: string) => void;
  /** Runs as soon as the data module is set up. */
  afterData?: () => void;
}

/** Calls `setup` on a module and its data module, in the order that the module needs. */
export async function setUpInOrder(
  module: TrainingModule<unknown>,
  datamodule: DataModule | undefined,
  stage: Stage,
  { checkpointVersion, notify, afterData }: SetUpOptions = {},
): Promise<void> {
  // A `setup` that takes no context may make the tokenizer or the files that the data module needs.
  const goesFirst = module.setup !== undefined && module.setup.length < 2;
  const tooEarly = {
    get datamodule(): undefined {
      if (!datamodule) return undefined;
      throw new UsageError("To see the data module, declare setup(stage, context) with no default value for context.");
    },
  };
  if (goesFirst) await module.setup?.(stage, tooEarly);
  await datamodule?.setup(stage, { tokenizer: module.tokenizer, model: module, checkpointVersion, notify });
  afterData?.();
  if (!goesFirst) await module.setup?.(stage, { datamodule, checkpointVersion });
}
