import { loadExtensions } from "./autoload/index.js";
import "./defaults.js";

export * from "./api.js";

// Last, so that extensions find everything above in place. They import api.js, so export names only from there.
await loadExtensions();
