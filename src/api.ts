export { UsageError } from "./support/errors.js";
export type { State, Stateful, StateValue } from "./support/state.js";
export * as optim from "./optim/index.js";
export * as nn from "./nn-public.js";
export * from "./data/index.js";
export { loadSafetensors, readTextFile, SafetensorsFile, saveSafetensors } from "./io/index.js";
export { CSVLogger, Logger, type LoggerContext, TensorBoardLogger } from "./trainer/loggers/index.js";
export * from "./trainer/index.js";
export * from "./accelerators/index.js";
export * from "./plugins/index.js";
export * from "./strategies/index.js";
export { type Communicator, joinWorld, RankError } from "./distributed/index.js";
export type { Registry } from "./support/registry.js";
export * from "./models/index.js";
export {
  allowReplay,
  checkpointed,
  engineInfo,
  fused,
  memoryStats,
  observeKernels,
  resetAccumulatedMemoryStats,
  resetPeakMemoryStats,
  storageOf,
  toStorage,
  useEngine,
} from "./backend/index.js";
export type { EngineChoice, EngineInfo, KernelEvent, MemoryStats, ReplayReport, Storage } from "./backend/index.js";
export {
  autocast,
  CurrentScaling,
  DelayedScaling,
  fp8Autocast,
  fp8Max,
  Int8MixedPrecision,
  isAutocastEnabled,
  MXFP8BlockScaling,
  watchFp8,
} from "./precision/index.js";
export type {
  AutocastOptions,
  ConversionReport,
  DeviceProfile,
  Fp8AutocastOptions,
  Fp8Cast,
  Fp8Operand,
  Fp8Recipe,
  Fp8Role,
  Fp8Scaler,
  Fp8Statistics,
  Precision,
} from "./precision/index.js";
export { parseOptions } from "./support/options.js";
export { toSeconds } from "./trainer/options.js";
export * from "./quantization/index.js";
export { planShards, type PlanningOptions, type ShardedLayer } from "./distributed/planning/plan-shards.js";
export type { ShardRule } from "./distributed/planning/rules.js";
export * from "./distributed/tensor-parallel/index.js";
export * from "./graph/index.js";
export { resolveModel, resolveModelSync, type ResolvedModel, type ResolveOptions } from "./models/hub/index.js";
export * from "./export/index.js";
