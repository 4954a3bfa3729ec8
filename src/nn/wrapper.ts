import type { Module } from "./module.js";

/**
 * Marks a module that only adds something around its `inner` one. Names pass through it: `inner` is listed at the
 * wrapper's own path, so whatever converts, measures or replaces the layer there leaves the wrapper in place.
 */
export const IS_WRAPPER = Symbol("isWrapper");

export const isWrapper = (value: unknown): value is Module & { inner: Module } => IS_WRAPPER in Object(value);

/** The wrapper around the module at `path`, if it has one. */
export function wrapperOf(root: Module, path: string): Module | undefined {
  const inside = (holder: unknown, key: string): unknown =>
    Reflect.get(isWrapper(holder) ? holder.inner : Object(holder), key);
  const held = path.split(".").reduce(inside, root);
  return isWrapper(held) ? held : undefined;
}
