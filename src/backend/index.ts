// The observer hooks in first so that it sits innermost, and sees the casts that autocast adds as kernels of their own.
import "./observe.js";
import "./kernel-precision.js";
import "./backward.js";
import "./compile-arguments.js";
import "./fused/gradients.js";
import "./stock-gradients.js";
import "./stock-optimizers.js";
import "./stock-scores.js";
import "./stock-speedups.js";
import "./stock-fit.js";
import { useEngine } from "./engines.js";
import { trustStockCode } from "./replay/trust.js";

export type { ElementType } from "./addon.js";
export { tensorBytes, tensorFromBytes } from "./bytes.js";
export { isRecordingGradients } from "./engine-hook.js";
export { engineInfo, ENGINES, useEngine, type EngineChoice, type EngineInfo } from "./engines.js";
export { BYTES_PER_VALUE, type Storage } from "./formats.js";
export * as fused from "./fused/index.js";
export { writeTokens } from "./fused/cache.js";
export { adamUpdate, sumOfSquares } from "./fused/optimizer.js";
export { takeFallbackTimes } from "./kernels/fallback.js";
export { memoryStats, resetAccumulatedMemoryStats, resetPeakMemoryStats, type MemoryStats } from "./memory.js";
export { observeKernels, type KernelEvent } from "./observe.js";
export { checkpointed } from "./recompute.js";
export type { ReplayReport } from "./replay/replayer.js";
export { allowReplay } from "./replay/trust.js";
export { storageOf, toStorage } from "./storage.js";

useEngine("auto");
trustStockCode();
