/** Returns a test of whether each object still has the class and the fields that it has now. It is cheap to repeat. */
export function watchFields(objects: readonly object[]): () => boolean {
  const states = objects.map((object) => ({
    object,
    prototype: Object.getPrototypeOf(object) as unknown,
    values: Object.values(object),
  }));
  return () =>
    states.every(({ object, prototype, values }) => {
      const now = Object.values(object);
      const isSameKind = Object.getPrototypeOf(object) === prototype && now.length === values.length;
      return isSameKind && now.every((value, i) => Object.is(value, values[i]));
    });
}
