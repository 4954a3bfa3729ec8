/** Walks everything that a step's code can reach, to see that it is trusted and, later, that it has not changed. */
import * as tf from "@tensorflow/tfjs";
import { fieldsThatRun } from "../layers-internals.js";
import { closedOverBy, isTrustedClass, obstacleIn } from "./trust.js";

/** Past this, checking for changes would cost more than a replay saves. */
const MAX_VALUES = 100_000;

interface Seen {
  object: object;
  path: string;
  prototype: object | null;
  /** The fields that count, and how many the object has in all. */
  keys: string[];
  values: unknown[];
  count: number;
}

const isPlain = (prototype: object | null) =>
  prototype === null || prototype === Object.prototype || prototype === Array.prototype;

const countFields = (object: object) =>
  Array.isArray(object) ? object.length : Object.getOwnPropertyNames(object).length;

export class Inspection {
  /** The first thing found that is not trusted. */
  obstacle: string | undefined;
  readonly #roots: unknown[];
  readonly #seen = new Map<object, Seen>();
  readonly #classes = new Map<object, boolean>();
  readonly #trainable = new Map<tf.Variable, boolean>();
  #valueCount = 0;

  constructor(roots: Record<string, unknown>) {
    this.#roots = Object.values(roots);
    for (const [name, root] of Object.entries(roots)) this.#visit(root, name);
  }

  #visit(value: unknown, path: string): void {
    if (this.obstacle || value === null || (typeof value !== "object" && typeof value !== "function")) return;
    if (value instanceof tf.Variable) return void this.#trainable.set(value, value.trainable);
    if (value instanceof tf.Tensor || this.#seen.has(value)) return;
    if (typeof value === "function") {
      const closedOver = closedOverBy(value);
      if (!closedOver) this.obstacle = `${path} ${obstacleIn(value)}`;
      return closedOver?.forEach((each) => this.#visit(each, path));
    }
    const prototype = Object.getPrototypeOf(value);
    const name = value instanceof tf.layers.Layer ? value.name : path;
    if (!isPlain(prototype) && !this.#trusts(prototype)) {
      this.obstacle = `${name} is of the class ${value.constructor?.name}, which may have state in JavaScript`;
      return;
    }
    const keys = fieldsThatRun(value);
    const values = keys.map((key) => Reflect.get(value, key));
    this.#seen.set(value, { object: value, path: name, prototype, keys, values, count: countFields(value) });
    if ((this.#valueCount += keys.length) > MAX_VALUES) this.obstacle = `${name} holds too many values to watch`;
    keys.forEach((key, i) => this.#visit(values[i], `${name}.${key}`));
  }

  #trusts(prototype: object): boolean {
    const isTrusted = this.#classes.get(prototype) ?? isTrustedClass(prototype);
    this.#classes.set(prototype, isTrusted);
    return isTrusted;
  }

  /** Names something that is no longer as it was. */
  findChange(roots: Record<string, unknown>): string | undefined {
    const root = Object.keys(roots).find((name, i) => roots[name] !== this.#roots[i]);
    if (root) return root;
    for (const [prototype, wasTrusted] of this.#classes) {
      if (isTrustedClass(prototype) !== wasTrusted) return `the class ${prototype.constructor.name}`;
    }
    for (const [variable, trainable] of this.#trainable) if (variable.trainable !== trainable) return variable.name;
    for (const { object, path, prototype, keys, values, count } of this.#seen.values()) {
      if (countFields(object) !== count || Object.getPrototypeOf(object) !== prototype) return path;
      for (let i = 0; i < keys.length; i++) {
        if (!Object.is((object as Record<string, unknown>)[keys[i]], values[i])) return `${path}.${keys[i]}`;
      }
    }
    return undefined;
  }
}
