import { Trainer } from "trencadis";

/** One endless fit that goes round the batches. Each `run` lets it take `units` more steps. */
export function throughTrainer(model, batches, { units = 1, optimizer, ...options }) {
  let resume, report;
  async function* train() {
    for (let step = 0; ; step++) {
      if (step > 0 && step % units === 0) await new Promise((resolve) => ((resume = resolve), report()));
      yield batches[step % batches.length];
    }
  }
  const quiet = { maxEpochs: 1, logger: false, enableCheckpointing: false, enableProgressBar: false };
  resume = () => void new Trainer({ ...quiet, ...options }).fit(model, { train: train(), optimizer });
  return { units, run: () => new Promise((resolve) => ((report = resolve), resume())) };
}
