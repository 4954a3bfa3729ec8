import { createRequire } from "node:module";
import { Command, CommanderError } from "commander";
import { explainOutOfMemory } from "../backend/out-of-memory.js";
import { UsageError } from "../support/errors.js";
import { addBench } from "./commands/bench.js";
import { addCompare } from "./commands/compare.js";
import { addDoctor } from "./commands/doctor.js";
import { addEvaluations } from "./commands/evaluate.js";
import { addEval } from "./commands/eval.js";
import { addExport } from "./commands/export.js";
import { addGenerate } from "./commands/generate.js";
import { addFit } from "./commands/fit.js";
import { addMeasure } from "./commands/measure.js";
import { addPlan } from "./commands/plan.js";
import { addPredict } from "./commands/predict.js";
import { addReport } from "./commands/report.js";
import { addShapes } from "./commands/shapes.js";
import { addTune } from "./commands/tune.js";
import { addUnify } from "./commands/unify.js";

const COMMANDS = [
  addFit,
  addEvaluations,
  addPredict,
  addReport,
  addExport,
  addGenerate,
  addEval,
  addMeasure,
  addUnify,
  addTune,
  addCompare,
  addPlan,
  addShapes,
  addBench,
  addDoctor,
];
const USAGE_EXIT_CODE = 2;

/** `--max-steps` is `--max_steps`. */
const inSnakeCase = (word: string): string =>
  word.replace(/^--[a-z][\w-]*(?==|$)/, (flag) => `--${flag.slice(2).replaceAll("-", "_")}`);

/** Runs the command line and returns its exit code. An error that is not the user's mistake is thrown. */
export async function main(argv: readonly string[]): Promise<number> {
  const { version, description } = createRequire(import.meta.url)("trencadis/package.json");
  const program = new Command("trencadis").description(description).version(version).exitOverride();
  program.enablePositionalOptions();
  for (const addCommand of COMMANDS) addCommand(program);
  // Set after the commands are added, so that they do not inherit it.
  program.showHelpAfterError(`The commands are: ${program.commands.map((command) => command.name()).join(", ")}.`);
  try {
    await program.parseAsync(argv.map(inSnakeCase), { from: "user" });
    return 0;
  } catch (thrown) {
    const error = explainOutOfMemory(thrown);
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : USAGE_EXIT_CODE;
    if (!(error instanceof UsageError)) throw error;
    process.stderr.write(`error: ${error.message}\n`);
    return USAGE_EXIT_CODE;
  }
}
