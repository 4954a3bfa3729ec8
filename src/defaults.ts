/** Wires together what the lower layers cannot import. Both entries run it. */
import { ModelCheckpoint } from "../callbacks/model-checkpoint.js";
import { ModelSummary } from "../callbacks/model-summary.js";
import { ProgressBar } from "../callbacks/progress-bar.js";
import { PretrainedTokenizer } from "./data/pretrained-tokenizer.js";
import { registerModelFiles } from "./io/model-files.js";
import { resolveModelSync } from "./models/hub/index.js";
import { defaultCallbacks } from "./trainer/assemble.js";

Object.assign(defaultCallbacks, { ModelCheckpoint, ModelSummary, ProgressBar });
registerModelFiles();
PretrainedTokenizer.findFolder = (path, revision) => resolveModelSync(path, { revision, files: "tokenizer" }).folder;
