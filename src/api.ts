export { UsageError } from "./support/errors.js";
export type { State, Stateful, StateValue } from "./support/state.js";
