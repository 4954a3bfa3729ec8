/** Wires together what the lower layers cannot import. Both entries run it. */
import { ModelCheckpoint } from "../callbacks/model-checkpoint.js";
import { ProgressBar } from "../callbacks/progress-bar.js";
import { registerModelFiles } from "./io/model-files.js";
import { defaultCallbacks } from "./trainer/assemble.js";

Object.assign(defaultCallbacks, { ModelCheckpoint, ProgressBar });
registerModelFiles();
