import { UPDATE_RULES } from "../addon.js";
import type { UpdateSettings } from "../layers-internals.js";
import { defineKernel, type Info } from "./kernel.js";

// Takes the gradient, the parameter and its slots, and gives all but the first back updated.
defineKernel<UpdateSettings, Info[]>("UpdateParameter", (run, [gradient, ...state], settings) => {
  const { rule, rate, decay = 0, momentum = 0, eps = 0 } = settings;
  const updated = state.map((x) => run.writable(x));
  const handles = [gradient, ...updated].map((x) => run.handle(x));
  run.addon.updateParameter(UPDATE_RULES.indexOf(rule), rate, decay, momentum, eps, ...handles);
  return updated;
});
