export { UsageError } from "./support/errors.js";
export type { State, Stateful, StateValue } from "./support/state.js";
export * as optim from "./optim/index.js";
export * as nn from "./nn-public.js";
