const everyScoped: Scoped<unknown>[] = [];

/** A value that holds for the length of a synchronous call, to any depth, and is restored on throw. */
export class Scoped<T> {
  constructor(public value: T) {
    everyScoped.push(this);
  }

  with<Result>(value: T, fn: () => Result): Result {
    const outer = this.value;
    this.value = value;
    try {
      return fn();
    } finally {
      this.value = outer;
    }
  }
}

/** Returns a function that runs its argument with every scoped value as it is now. */
export function captureScopes(): <Result>(fn: () => Result) => Result {
  const captured = everyScoped.map((scoped) => ({ scoped, value: scoped.value }));
  return <Result>(fn: () => Result) =>
    captured.reduce<() => Result>(
      (inner, { scoped, value }) =>
        () =>
          scoped.with(value, inner),
      fn,
    )();
}
