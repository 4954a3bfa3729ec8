import { ModelCheckpoint } from "../callbacks/model-checkpoint.js";
import { ProgressBar } from "../callbacks/progress-bar.js";
import { loadExtensions } from "./autoload/index.js";
import { registerModelFiles } from "./io/model-files.js";
import { defaultCallbacks } from "./trainer/assemble.js";

export * from "./api.js";

Object.assign(defaultCallbacks, { ModelCheckpoint, ProgressBar });
registerModelFiles();

// Last, so that extensions find everything above in place. They import api.js, so export names only from there.
await loadExtensions();
