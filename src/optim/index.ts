export { Adam, AdamW, type AdamSettings } from "./adam.js";
export { clipByValue, clipScale, gradientNorm } from "./clip.js";
export type { ParameterList, ParameterSource, ParamGroup } from "./groups.js";
export { Optimizer, type Gradients, type Update } from "./optimizer.js";
export { Scheduler, type Interval } from "./scheduler.js";
export { ExponentialLR, ReduceLROnPlateau, StepLR, WarmupCosineLR, WarmupLinearLR } from "./schedules.js";
export { SGD, type SGDSettings } from "./sgd.js";
export { fromTfjs } from "./stock.js";
