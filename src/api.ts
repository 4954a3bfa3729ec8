export { UsageError } from "./support/errors.js";
export type { State, Stateful, StateValue } from "./support/state.js";
export * as optim from "./optim/index.js";
export * as nn from "./nn-public.js";
export * from "./data/index.js";
export { loadSafetensors, readTextFile, SafetensorsFile, saveSafetensors } from "./io/index.js";
export { CSVLogger, Logger, type LoggerContext, TensorBoardLogger } from "./trainer/loggers/index.js";
