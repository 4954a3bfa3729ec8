import type { Command } from "commander";
import type { Module } from "../../nn/index.js";
import { finalizeCalibration, FP8Config, prepare } from "../../quantization/index.js";
import { UsageError } from "../../support/errors.js";
import { addSplitModelCommand, precisionFor, quantConfigOf } from "../model-command.js";
import type { Report } from "../output.js";
import { addScoringFlags, type ScoringFlags } from "../scoring/flags.js";
import { anySamples } from "../scoring/samples.js";
import { reportScores } from "../scoring/score.js";

function measure(source: string, flags: ScoringFlags): Promise<Report> {
  const config = quantConfigOf(flags) ?? new FP8Config();
  if (flags.precision === "fp8") throw new UsageError("Measuring comes before FP8. Remove --precision fp8.");
  if (flags.precision === "int8-mixed")
    throw new UsageError("A Gaudi has no int8-mixed to measure. Remove --precision.");
  const precision = flags.quant ? precisionFor(config, flags) : (flags.precision ?? precisionFor(config, flags));
  const action = async (model: Module, score: () => Promise<object>) => {
    prepare(model, config);
    const scores = await score();
    const { modules, ...files } = await finalizeCalibration(model);
    return { ...scores, modules: modules.length, ...files };
  };
  return reportScores(source, { ...flags, quant: undefined, precision }, action, anySamples);
}

export function addMeasure(program: Command): void {
  const summary = "Write the measurement files that FP8 quantization needs";
  addScoringFlags(addSplitModelCommand(program, "measure", summary, measure));
}
