import { registerModelFiles } from "./io/model-files.js";

export * from "./api.js";

registerModelFiles();
