export type { Communicator, Reduction, Split } from "./communication/communicator.js";
export type { ShardLayout, ShardLayouts } from "./communication/shard-layout.js";
export { shardingOf } from "./tensor-parallel/sharding.js";
export { RankError } from "./communication/failure.js";
export { ALONE, type Group } from "./communication/group.js";
export { launchedRank } from "./launch/placement.js";
export { currentWorld, endWorld, joinWorld, worldSizeFor } from "./launch/world.js";
export { evenSizes, startOf, sum } from "./sizes.js";
