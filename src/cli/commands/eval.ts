import type { Command } from "commander";
import { addSplitModelCommand, checkDevice } from "../model-command.js";
import type { Report } from "../output.js";
import { addScoringFlags, type ScoringFlags } from "../scoring/flags.js";
import { reportScores } from "../scoring/score.js";

function evaluate(source: string, flags: ScoringFlags): Promise<Report> {
  checkDevice(flags);
  return reportScores(source, flags, (_, score) => score());
}

export function addEval(program: Command): void {
  const summary = "Measure a language model's perplexity, or a classifier's accuracy";
  addScoringFlags(addSplitModelCommand(program, "eval", summary, evaluate));
}
