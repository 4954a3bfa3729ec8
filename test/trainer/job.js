// A small job that uses everything a resume has to restore. Child processes run it on the built package.
import * as tf from "@tensorflow/tfjs";

export function makeJob({ DataLoader, nn, optim, seedEverything, TrainingModule }, { seed = 1, stock = false } = {}) {
  class Network extends TrainingModule {
    hidden = new nn.Linear(4, 16);
    norm = tf.layers.batchNormalization();
    dropout = tf.layers.dropout({ rate: 0.3 });
    head = new nn.Linear(16, 1);
    seen = [];

    forward(xs) {
      const { training } = this;
      return this.head.forward(
        this.dropout.apply(this.norm.apply(tf.relu(this.hidden.forward(xs)), { training }), { training }),
      );
    }

    trainingStep(batch, batchIndex) {
      const loss = this.validationStep(batch);
      if (this.training) this.seen.push(batchIndex);
      this.log("loss", loss, { onEpoch: true });
      return loss;
    }

    validationStep({ xs, ys }) {
      return tf.losses.meanSquaredError(ys, this.forward(xs));
    }

    configureOptimizers() {
      const optimizer = stock
        ? optim.fromTfjs(tf.train.adam(0.02), this.parameters())
        : new optim.AdamW(this.parameters(), { lr: 0.02 });
      const scheduler = [
        new optim.WarmupCosineLR(optimizer, { warmupSteps: 2, totalSteps: 40 }),
        new optim.StepLR(optimizer, { stepSize: 1, gamma: 0.7 }),
        new optim.ReduceLROnPlateau(optimizer, { patience: 0, threshold: 0.9, factor: 0.8 }),
      ];
      return { optimizer, scheduler };
    }
  }

  seedEverything(seed);
  const samples = Array.from({ length: 30 }, (_, row) => ({
    xs: [1, 2, 3, 4].map((column) => Math.sin(row * column)),
    ys: [Math.cos(row)],
  }));
  const train = new DataLoader(samples, { batchSize: 4, shuffle: true });
  return { module: new Network(), data: { train, val: new DataLoader(samples.slice(0, 6), { batchSize: 4 }) } };
}
