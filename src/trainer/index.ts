export { type Plugin, pluginRegistry } from "./assemble.js";
export { Callback } from "./callback.js";
export { type Checkpoint, CheckpointIO, HPUCheckpointIO } from "./checkpoints/checkpoint-io.js";
export type { DataSource } from "./data-source.js";
export type { EventName, Metrics, Stage, StopReason, TrainerEvent, TrainerEvents } from "./events.js";
export { NonFiniteError } from "./loops/non-finite.js";
export type { TrainerOptions } from "./options.js";
export { HPUProfiler, type ProfiledRun, Profiler, SimpleProfiler, type Span } from "./profilers.js";
export { seedEverything } from "./random.js";
export type { FitOptions, RunOptions } from "./request.js";
export { type Trainable, Trainer } from "./trainer.js";
export {
  type LogOptions,
  type OptimizerConfig,
  type SchedulerConfig,
  type SetupContext,
  type StepOutput,
  TrainingModule,
} from "./training-module.js";
