// One stock-layers workload on tfjs-node alone, timed on request.
import { createRequire } from "node:module";
import { join } from "node:path";
import { PEERS_HOME } from "../contenders.js";
import { serve } from "../serve.js";
import { throughFit } from "../stock-models.js";

const tf = createRequire(join(PEERS_HOME, "js/"))("@tensorflow/tfjs-node");
await serve(() => throughFit(tf, process.argv[2]));
