// A TrainingModule of your own, trained in bf16 with early stopping.
import * as tf from "@tensorflow/tfjs";
import { nn, optim, seedEverything, Trainer, TrainingModule } from "trencadis";
import { EarlyStopping } from "trencadis/callbacks";

class Regressor extends TrainingModule {
  hidden = new nn.Linear(4, 32);
  head = new nn.Linear(32, 1);

  forward(xs) {
    return this.head.forward(tf.relu(this.hidden.forward(xs)));
  }

  trainingStep({ xs, ys }) {
    const loss = tf.losses.meanSquaredError(ys, this.forward(xs));
    this.log("train_loss", loss);
    return loss;
  }

  validationStep({ xs, ys }) {
    this.log("val_loss", tf.losses.meanSquaredError(ys, this.forward(xs)));
  }

  configureOptimizers() {
    return new optim.AdamW(this.parameters(), { lr: 1e-2 });
  }
}

/** The target is the length of the input vector. */
function makeBatch() {
  const xs = tf.randomNormal([32, 4]);
  return { xs, ys: tf.norm(xs, 2, 1, true) };
}

seedEverything(7);
const train = Array.from({ length: 8 }, makeBatch);
const val = Array.from({ length: 2 }, makeBatch);

const trainer = new Trainer({
  precision: "bf16-mixed",
  maxEpochs: 10,
  callbacks: [new EarlyStopping({ monitor: "val_loss", patience: 3 })],
});
await trainer.fit(new Regressor(), { train, val });
console.log(`val_loss ${trainer.callbackMetrics.val_loss.toFixed(4)} after ${trainer.globalStep} steps`);
