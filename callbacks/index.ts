export { DeviceStatsMonitor } from "./device-stats-monitor.js";
export { EarlyStopping } from "./early-stopping.js";
export { LearningRateMonitor } from "./learning-rate-monitor.js";
export { ModelCheckpoint } from "./model-checkpoint.js";
export { ModelSummary } from "./model-summary.js";
export { PrecisionMonitor } from "./precision-monitor.js";
export { ProgressBar } from "./progress-bar.js";
export { ThroughputMonitor } from "./throughput-monitor.js";
