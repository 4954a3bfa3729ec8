import { z } from "zod";
import { UsageError } from "../support/errors.js";
import type { Batch } from "./collate.js";
import { DataLoader } from "./data-loader.js";
import { DataModule } from "./data-module.js";
import type { AsyncBatchDataset, BatchDataset } from "./datasets.js";

export type Splits<B = unknown> = Partial<
  Record<"train" | "val" | "test" | "predict", BatchDataset<B> | AsyncBatchDataset<B>>
>;

const share = z.number().min(0).lt(1, "Expected a share below 1, such as 0.1");

/** Options that the built-in data modules have in common. */
export const commonOptions = {
  batchSize: (size: number) => z.int().positive().default(size).describe("Samples in a batch."),
  shuffle: z.boolean().default(true).describe("Shuffle the training samples in each epoch."),
  valShare: (value: number) => share.default(value).describe("Share of the data held out for validation."),
  testShare: share.default(0).describe("Share of the data held out for testing."),
  encoding: z.string().optional().describe("Code page, such as windows-1252. UTF-8 and UTF-16 need no setting."),
};

export function checkShares(owner: string, { valShare, testShare }: { valShare: number; testShare: number }): void {
  if (valShare + testShare < 1) return;
  throw new UsageError(`${owner}: valShare ${valShare} and testShare ${testShare} leave nothing to train on.`);
}

/** How much of `total` a share holds out. A share above zero never rounds down to less than `least`. */
export function heldOut(total: number, share: number, least = 1): number {
  return share === 0 ? 0 : Math.max(least, Math.round(total * share));
}

/** The base of the built-in data modules, whose `setup` fills in `splits`. */
export abstract class SplitData<B = Batch> extends DataModule {
  protected splits?: Splits<B>;
  protected abstract readonly settings: { batchSize: number; shuffle: boolean };

  override trainDataloader(): DataLoader<B> | undefined {
    return this.loader("train");
  }

  override valDataloader(): DataLoader<B> | undefined {
    return this.loader("val");
  }

  override testDataloader(): DataLoader<B> | undefined {
    return this.loader("test");
  }

  override predictDataloader(): DataLoader<B> | undefined {
    return this.loader("predict") ?? this.loader("test") ?? this.loader("val");
  }

  private loader(split: keyof Splits): DataLoader<B> | undefined {
    if (!this.splits) throw new UsageError(`Call setup() on ${this.constructor.name} before asking it for a loader.`);
    const dataset = this.splits[split];
    if (!dataset?.length) return undefined;
    const { batchSize, shuffle } = this.settings;
    return new DataLoader<B>(dataset, { batchSize, shuffle: shuffle && split === "train" });
  }
}
