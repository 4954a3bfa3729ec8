export { type Communicator, evenSizes, type Reduction, type Split } from "./communication/communicator.js";
export type { ShardLayout, ShardLayouts } from "./communication/shard-layout.js";
export { shardingOf } from "./tensor-parallel/sharding.js";
