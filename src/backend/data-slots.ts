/**
 * Names a tensor's data, and holds what is known about it. tfjs keeps such things in WeakMaps keyed by the data id,
 * and for short-lived keys those cost more than a small kernel does.
 */
export class DataId {
  /** The engine's record. */
  info: unknown = undefined;
  /** The native backend's record. */
  entry: unknown = undefined;
  storage: unknown = undefined;
}

/** A WeakMap that uses a field where the key is one of our ids. Other backends' ids go to `others`. */
export class DataSlots<Value> {
  constructor(
    private readonly field: keyof DataId,
    private readonly others = new WeakMap<object, Value>(),
  ) {}

  get(id: object): Value | undefined {
    return id instanceof DataId ? (id[this.field] as Value | undefined) : this.others.get(id);
  }

  has(id: object): boolean {
    return this.get(id) !== undefined;
  }

  set(id: object, value: Value): void {
    if (id instanceof DataId) id[this.field] = value;
    else this.others.set(id, value);
  }

  delete(id: object): boolean {
    if (!(id instanceof DataId)) return this.others.delete(id);
    const wasThere = id[this.field] !== undefined;
    id[this.field] = undefined;
    return wasThere;
  }
}
