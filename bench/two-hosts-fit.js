// The program that two-hosts.sh launches. Alone, it trains on the joined batches and saves its weights to the given
// file. Under mpirun, it trains with each strategy and compares.
import { readFileSync, writeFileSync } from "node:fs";
import { networkInterfaces } from "node:os";
import { CausalLM, DataLoader, optim, seedEverything, Trainer } from "trencadis";

const TOLERANCE = 1e-4;
const [referenceFile] = process.argv.slice(2);
const config = {
  vocab_size: 257,
  hidden_size: 96,
  intermediate_size: 200,
  num_hidden_layers: 2,
  num_attention_heads: 6,
  num_key_value_heads: 3,
  max_position_embeddings: 16,
};

async function train(strategy, batchSize) {
  seedEverything(1);
  const model = new CausalLM({ config });
  const samples = Array.from({ length: 64 }, () => {
    const ids = Int32Array.from({ length: 17 }, () => Math.random() * config.vocab_size);
    return { xs: ids.slice(0, -1), ys: ids.slice(1) };
  });
  const quiet = { logger: false, enableCheckpointing: false, enableProgressBar: false };
  const trainer = new Trainer({ strategy, maxEpochs: 1, ...quiet });
  const losses = [];
  trainer.on("trainBatchEnd", () => losses.push(trainer.callbackMetrics.train_loss));
  const optimizer = (parameters) => new optim.AdamW(parameters, { eps: 1e-6 });
  await trainer.fit(model, { train: new DataLoader(samples, { batchSize }), optimizer });
  const weights = Object.values(trainer.strategy.fullModuleState(model)).flatMap((weight) => [...weight.dataSync()]);
  const own = Object.values(networkInterfaces())
    .flat()
    .find(({ internal }) => !internal)?.address;
  return { numbers: [...losses, ...weights], addresses: trainer.strategy.world.allGatherValues(own) };
}

if (process.env.OMPI_COMM_WORLD_SIZE === undefined) {
  writeFileSync(referenceFile, JSON.stringify((await train("single_device", 8)).numbers));
} else {
  const reference = JSON.parse(readFileSync(referenceFile, "utf8"));
  for (const [strategy, batchSize] of Object.entries({ ddp: 4, deepspeed_stage_3: 4, tensor_parallel: 8 })) {
    const { numbers, addresses } = await train(strategy, batchSize);
    const worst = reference.reduce((most, value, i) => Math.max(most, Math.abs(value - numbers[i])), 0);
    console.log(
      `${strategy} on ${addresses.join(" and ")}: losses and weights within ${worst.toExponential(1)} of one process`,
    );
    if (!(worst < TOLERANCE) || new Set(addresses).size !== 2) process.exitCode = 1;
  }
}
