/** Lets a static `fromPretrained` build the subclass that it was called on. */
import type { LoadOptions } from "./load.js";

/** `void` is for a method that was passed on without its class, as in `folders.map(Model.fromPretrained)`. */
export type Loadable<Model> = (new (...parameters: never[]) => Model) | void;
type Constructor<Model> = new (...parameters: unknown[]) => Model;

export const classFor = <Model>(called: Loadable<Model>, own: Loadable<unknown>): Constructor<Model> =>
  (typeof called === "function" ? called : own) as Constructor<Model>;

/** `dtype` and `revision` go among the options too, which are all that a subclass's constructor may pass on. */
export function loadAs<Model>(
  called: Loadable<Model>,
  own: Loadable<unknown>,
  source: string,
  options?: LoadOptions,
): Model {
  const Type = classFor(called, own);
  return new Type({ pretrained: source, dtype: options?.dtype, revision: options?.revision }, options);
}
