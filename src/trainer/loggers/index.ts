export { CSVLogger } from "./csv-logger.js";
export { Logger, type LoggerContext } from "./logger.js";
export { TensorBoardLogger } from "./tensorboard-logger.js";
