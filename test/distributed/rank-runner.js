// One rank of runOnRanks: rank-runner.js <job's URL> <ranks> <input as JSON>
import "trencadis";
import { endWorld, joinWorld } from "../../dist/src/distributed/index.js";

const [url, ranks, input] = process.argv.slice(2);
const { default: job } = await import(url);
const world = await joinWorld({ devices: Number(ranks), timeout: 90 });
try {
  console.log(JSON.stringify(world.allGatherValues(await job(world, JSON.parse(input)))));
} catch (error) {
  throw await endWorld(error);
}
