export { LinearAllreduce, LinearLayer, LmHeadLinearAllreduce, ScopedLinearAllReduce } from "./linear.js";
export { type ShardingOptions, shardModule } from "./shard-module.js";
export { wholeStateDict } from "./sharding.js";
export { VocabParallelEmbedding, VocabParallelHead } from "./vocabulary.js";
