/** What `autocast` and `fp8Autocast` share: both are a function and a decorator, and both are synchronous. */
import { UsageError } from "../support/errors.js";

type Method = (this: never, ...args: never[]) => unknown;
export type Enter = <Result>(fn: () => Result) => Result;

/** Works as a standard method decorator, as a legacy one, and as a plain wrapper of a function. */
export interface ScopeDecorator {
  <Fn extends Method>(method: Fn, context?: ClassMethodDecoratorContext): Fn;
  (target: object, key: string | symbol, descriptor: PropertyDescriptor): void;
}

function refuseDeferred(scope: string, what: string): never {
  throw new UsageError(
    `${scope} cannot follow ${what}: the scope would end before the rest of the work ran. ` +
      `Await outside the scope, and open one around each synchronous part.`,
  );
}

function checkSynchronous(scope: string, fn: unknown): void {
  if (typeof fn !== "function") throw new UsageError(`${scope} needs a function or a method, not ${typeof fn}.`);
  const kind = Reflect.get(fn, Symbol.toStringTag);
  if (kind === "AsyncFunction") refuseDeferred(scope, "an async function");
  if (kind !== undefined) refuseDeferred(scope, "a generator");
}

export function runScope<Result>(scope: string, enter: Enter, fn: () => Result): Result {
  checkSynchronous(scope, fn);
  const result = enter(fn);
  if (typeof (result as PromiseLike<unknown> | undefined)?.then === "function") {
    refuseDeferred(scope, "a function that returns a promise");
  }
  return result;
}

export function scopeDecorator(scope: string, enter: Enter): ScopeDecorator {
  const wrap = (method: Method) => {
    checkSynchronous(scope, method);
    return function (this: never, ...args: never[]) {
      return runScope(scope, enter, () => method.apply(this, args));
    };
  };
  return ((target: Method, _context?: unknown, descriptor?: PropertyDescriptor) => {
    if (!descriptor) return wrap(target);
    descriptor.value = wrap(descriptor.value);
    return undefined;
  }) as ScopeDecorator;
}
