export { FP8Config, type FP8ConfigOptions } from "./config.js";
export { convert, finalizeCalibration, finishMeasurements, prepare, prepModel } from "./flow.js";
export type { CalibrationReport, ConvertOptions } from "./flow.js";
export { registerPatchedModule, type PatchedCall, type PatchedModule } from "./patched-modules.js";
export { unifyMeasurements, type UnifyOptions } from "./unify.js";
