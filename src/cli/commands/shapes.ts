import * as tf from "@tensorflow/tfjs";
import type { Command } from "commander";
import { productShapes, type ProductShape } from "../../graph/products.js";
import { trace } from "../../graph/trace.js";
import { SingleDeviceStrategy } from "../../strategies/index.js";
import { UsageError } from "../../support/errors.js";
import { BatchReader } from "../../trainer/data-source.js";
import { Interruption } from "../../trainer/interruption.js";
import { callStep, requireStep } from "../../trainer/loops/steps.js";
import { setUpInOrder } from "../../trainer/set-up.js";
import { toTrainingModule } from "../../trainer/layers-module.js";
import type { Report } from "../output.js";
import { addRecipeCommand } from "../recipe-command.js";
import { buildJob } from "../recipe/build.js";
import type { Recipe } from "../recipe/recipe.js";
import { formatTable } from "../table.js";

/** The products of one shape. */
export interface ShapeGroup extends Omit<ProductShape, "modulePath"> {
  count: number;
  modules: string[];
}

export const flopsOf = ({ batch, m, k, n }: ShapeGroup): number => 2 * batch * m * k * n;

/** The products in the forward pass of a recipe's first training batch. */
export async function findShapes(recipe: Recipe): Promise<ShapeGroup[]> {
  const { model, runOptions } = buildJob(recipe, { wholeModel: true });
  const module = toTrainingModule(model, "fit");
  requireStep(module, "trainingStep", "This command");
  await setUpInOrder(module, runOptions.datamodule, "fit");
  const source = runOptions.datamodule?.trainDataloader() ?? module.trainDataloader?.();
  if (!source) throw new UsageError("The data module has no training data: its trainDataloader() gives nothing.");
  const groups = new Map<string, ShapeGroup>();
  const pass = { epoch: 0, skip: 0, randomKey: [0], interruption: new Interruption(undefined) };
  const alone = { strategy: new SingleDeviceStrategy(), isDealt: false };
  await new BatchReader(source, "training", "limitTrainBatches", 1, alone).forEach(pass, async (batch) => {
    const step = () => void callStep(module, "trainingStep", batch, 0);
    // Stock layers make their weights in their first call, which is not part of a step.
    if (module.unbuiltLayers().length > 0) tf.tidy(step);
    for (const { modulePath, ...sizes } of productShapes(trace(step, [], { root: module }))) {
      const key = JSON.stringify(sizes);
      const { count = 0, modules = [] } = groups.get(key) ?? {};
      groups.set(key, { ...sizes, count: count + 1, modules: [...modules, modulePath] });
    }
    return false;
  });
  if (groups.size === 0) throw new UsageError(`${module.constructor.name}'s trainingStep multiplies no matrices.`);
  return [...groups.values()];
}

export const describeShape = ({ op, batch, m, k, n, count }: ShapeGroup) => ({
  op,
  "(M, K, N)": `(${m}, ${k}, ${n})`,
  batch,
  calls: count,
});

/** Paths that differ only in a number are one: "layers.*.mlp". */
function summarize(paths: string[]): string {
  const families = new Map<string, Set<string>>();
  for (const path of paths.filter(Boolean)) {
    const family = path.replace(/(?<=^|\.)\d+(?=\.|$)/g, "*");
    families.set(family, (families.get(family) ?? new Set<string>()).add(path));
  }
  return [...families].map(([family, members]) => (members.size > 1 ? family : [...members][0])).join(", ");
}

async function shapes(recipe: Recipe): Promise<Report> {
  const groups = await findShapes(recipe);
  const total = groups.reduce((sum, group) => sum + group.count * flopsOf(group), 0);
  const rows = groups.map((group) => ({
    ...describeShape(group),
    share: `${((100 * group.count * flopsOf(group)) / total).toFixed(1)}%`,
    modules: summarize(group.modules),
  }));
  const note =
    `One forward pass multiplies ${Number((total / 1e9).toPrecision(3))} GFLOP. ` +
    "For each product, the backward pass adds up to two: (M, N, K) and (K, M, N).";
  return { fields: { shapes: groups, flops: total }, text: `${formatTable(rows)}\n\n${note}` };
}

export function addShapes(program: Command): void {
  addRecipeCommand(program, "shapes", "List the (M, K, N) of each matmul in a recipe's training step", shapes);
}
