import { runCompiled } from "../../graph/compile.js";
import { UsageError } from "../../support/errors.js";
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

export function callStep(module: TrainingModule<unknown>, name: StepName, batch: unknown, batchIndex: number): unknown {
  const step = () => findStep(module, name)?.call(module, batch, batchIndex);
  const compile = module.trainer?.settings.compile;
  const output = compile ? runCompiled(module, compile === true ? {} : compile, step) : step();
  if (!(output instanceof Promise)) return output;
  output.catch(() => {}); // Its tensors are about to be disposed under it; the error below is the one to see.
  throw new UsageError(
    `${name} is async, but gradients and autocast cannot follow an await. Load data in the data source instead.`,
  );
}
