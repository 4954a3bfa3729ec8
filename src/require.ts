/** The entry for require() and for bundlers, neither of which can wait for the top-level await of index.ts. */
import { loadExtensionsSync } from "./autoload/index.js";
import "./defaults.js";

export * from "./api.js";

loadExtensionsSync();
