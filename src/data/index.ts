export type { Batch } from "./collate.js";
export { CSVData } from "./csv-data.js";
export { DataLoader } from "./data-loader.js";
export { type Batches, type DataContext, DataModule, type DataStage } from "./data-module.js";
export type { BatchDataset, Dataset, IndexedDataset, StreamDataset } from "./datasets.js";
export { MNISTData } from "./mnist-data.js";
export { type EncodedInput, PretrainedTokenizer } from "./pretrained-tokenizer.js";
export { TextData } from "./text-data.js";
export { ByteTokenizer, type ChatMessage, type Tokenizer } from "./tokenizer.js";
