/** A fit's place in its data, and how it carries over when an epoch has another number of batches or steps. */
import { z } from "zod";
import { isStateful } from "../../support/state.js";
import { planSteps, stepsPerEpoch } from "../loops/run-length.js";
import type { Trainer } from "../trainer.js";
import type { RunContext } from "./parts.js";
import { byOwnerSchema } from "./settings.js";

export const dataPositionSchema = z.object({
  batchesPerEpoch: z.int().nullable(),
  sourceBatches: z.int().nullable().default(null),
  stride: z.int().positive().default(1),
  stepsPerEpoch: z.int().nullish(),
  states: byOwnerSchema,
});
type DataPosition = z.output<typeof dataPositionSchema>;

const statefulSources = ({ trainingData }: Trainer) =>
  Object.entries(trainingData.sources).flatMap(([key, part]) => (isStateful(part) ? [[key, part] as const] : []));

export function saveDataPosition({ trainer }: RunContext): DataPosition {
  const { reader } = trainer.trainingData;
  return {
    batchesPerEpoch: reader?.count ?? null,
    sourceBatches: reader?.length ?? null,
    stride: reader?.stride ?? 1,
    stepsPerEpoch: stepsPerEpoch(trainer) ?? null,
    states: Object.fromEntries(statefulSources(trainer).map(([key, part]) => [key, part.stateDict()])),
  };
}

function findPlace(saved: DataPosition, { trainer, notify }: RunContext): void {
  const { progress, trainingData } = trainer;
  const { count = null, length = null, stride = 1 } = trainingData.reader ?? {};
  if (progress.epochFinished) return;
  if (saved.stride !== stride && saved.sourceBatches === length) {
    // The same batches are now dealt to another number of ranks.
    const done = Math.min(progress.batchesDone * saved.stride + progress.readAhead, length ?? Infinity);
    const turns = done === length ? Math.ceil(done / stride) : Math.floor(done / stride);
    Object.assign(progress, { batchesDone: turns, readAhead: Math.max(0, done - turns * stride) });
  } else if (saved.batchesPerEpoch !== count) {
    notify(
      `An epoch had ${saved.batchesPerEpoch ?? "an unknown number of"} batches and now has ${count ?? "an unknown number"}. ` +
        `This one goes on after batch ${progress.batchesDone}, so it may repeat or miss samples.`,
    );
  }
}

/** Format 1 does not say, but the batches that each step took show it. */
function inferStepsPerEpoch({ batchesPerEpoch }: DataPosition, { progress }: Trainer): number | undefined {
  if (batchesPerEpoch === null || progress.epoch === 0) return undefined;
  const epochs = progress.epoch + Math.min(1, progress.batchesDone / batchesPerEpoch);
  return Math.max(1, Math.round(progress.globalStep / epochs));
}

export function loadDataPosition(saved: DataPosition, context: RunContext): void {
  const { trainer } = context;
  for (const [key, part] of statefulSources(trainer)) if (saved.states[key]) part.loadStateDict(saved.states[key]);
  const before = saved.stepsPerEpoch ?? inferStepsPerEpoch(saved, trainer);
  findPlace(saved, context);
  planSteps(trainer, before);
}
