import { UsageError } from "./errors.js";
import { suggest } from "./options.js";

/** Makes objects by name, so that options and recipes can choose what an extension provides. */
export class Registry<Product> {
  readonly #kind: string;
  readonly #factories = new Map<string, () => Product>();

  constructor(kind: string) {
    this.#kind = kind;
  }

  /** A later registration replaces an earlier one, which is how a driver for a real card takes over "hpu". */
  register(name: string, create: () => Product): void {
    if (typeof name !== "string" || name === "" || typeof create !== "function") {
      throw new UsageError(
        `To register a new ${this.#kind}, give a name and a function: register("mine", () => new Mine()).`,
      );
    }
    this.#factories.set(name, create);
  }

  names(): string[] {
    return [...this.#factories.keys()];
  }

  create(name: string): Product {
    const create = this.#factories.get(name) ?? this.#factories.get(String(name).toLowerCase());
    if (!create) throw new UsageError(`Unknown ${this.#kind} "${name}". ${suggest(name, this.names())}`);
    return create();
  }
}
