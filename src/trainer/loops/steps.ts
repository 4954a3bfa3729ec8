import * as tf from "@tensorflow/tfjs";
import { runCompiled } from "../../graph/compile.js";
import { UsageError, warnOnce } from "../../support/errors.js";
import { watchBatchParts } from "../batch-parts.js";
import { LayersModule } from "../layers-module.js";
import type { Run } from "../run.js";
import { withClassWeights } from "../sample-weights.js";
import type { TrainingModule } from "../training-module.js";

type StepName = "trainingStep" | "validationStep" | "testStep" | "predictStep";
type Step = (batch: unknown, batchIndex: number) => unknown;

function findStep(module: TrainingModule<unknown>, name: StepName): Step | undefined {
  const forward: unknown = Reflect.get(module, "forward");
  if (module[name] || name !== "predictStep" || typeof forward !== "function") return module[name];
  return (batch) => forward.call(module, (batch as { xs?: unknown }).xs ?? batch);
}

export function requireStep(module: TrainingModule<unknown>, name: StepName, neededBy: string): void {
  if (findStep(module, name)) return;
  throw new UsageError(
    `${neededBy} needs ${name}(batch), which ${module.constructor.name} does not define. Add that method.`,
  );
}

const isNumbers = (value: unknown): boolean =>
  Array.isArray(value) ? isNumbers(value[0]) : typeof value === "number" || ArrayBuffer.isView(value);

/** Two common mistakes, on which tfjs fails deep inside an op with a message that names neither. */
function likelyCause(module: TrainingModule<unknown>, batch: unknown): string | undefined {
  if (isNumbers((batch as { xs?: unknown } | null | undefined)?.xs)) {
    return "its batch's xs holds plain numbers, not a tensor. If these are samples, pass new DataLoader(samples).";
  }
  for (const [path, part] of module.namedModules()) {
    const [field] = Object.entries(part).find(([, value]) => value instanceof tf.Tensor && value.isDisposed) ?? [];
    if (!field) continue;
    const name = path ? `${path}.${field}` : field;
    return `the field "${name}" holds a disposed tensor. Tensors made in a step last for that step: mark it with tf.keep.`;
  }
  return undefined;
}

export function callStep(module: TrainingModule<unknown>, name: StepName, batch: unknown, batchIndex: number): unknown {
  const step = () => findStep(module, name)?.call(module, batch, batchIndex);
  const compile = module.trainer?.settings.compile;
  let output: unknown;
  try {
    output = compile ? runCompiled(module, compile === true ? {} : compile, step) : step();
  } catch (error) {
    const cause = error instanceof UsageError ? undefined : likelyCause(module, batch);
    if (cause) warnOnce(`${name} failed, perhaps because ${cause}`);
    throw error;
  }
  if (!(output instanceof Promise)) return output;
  output.catch(() => {}); // Its tensors are about to be disposed under it; the error below is the one to see.
  throw new UsageError(
    `${name} is async, but gradients and autocast cannot follow an await. Load data in the data source instead.`,
  );
}

/** What `trainingStep` is given. A stock model applies the class weights itself, since it knows its outputs. */
export function trainingBatch({ module, request: { classWeight } }: Run, batch: unknown): unknown {
  return classWeight && !(module instanceof LayersModule) ? withClassWeights(batch, classWeight) : batch;
}

/** As `callStep`. The first time that a step returns something, it also reports the parts of the batch that it ignored. */
export function callCheckedStep(run: Run, name: StepName, given: unknown, batchIndex: number): unknown {
  const { module, checkedSteps } = run;
  if (checkedSteps.has(name)) return callStep(module, name, given, batchIndex);
  const { batch, unread } = watchBatchParts(given);
  const output = callStep(module, name, batch, batchIndex);
  if (output === null) return output;
  checkedSteps.add(name);
  const step = `${name} of ${module instanceof LayersModule ? "a tf.LayersModel" : module.constructor.name}`;
  const ignored = unread();
  if (name === "trainingStep" && run.request.classWeight && ignored.includes("batch.sampleWeight")) {
    throw new UsageError(
      `classWeight has no effect unless ${step} multiplies each sample's loss by batch.sampleWeight.`,
    );
  }
  if (ignored.length > 0)
    run.notify(`${step} did not read ${ignored.join(" or ")}, so it has no effect on the result.`);
  return output;
}
