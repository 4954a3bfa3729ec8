// A stock, compiled tf.LayersModel and a tf.data dataset go into the Trainer as they are.
import * as tf from "@tensorflow/tfjs";
import { seedEverything, Trainer } from "trencadis";

seedEverything(7);

const model = tf.sequential({
  layers: [
    tf.layers.dense({ inputShape: [2], units: 16, activation: "relu" }),
    tf.layers.dense({ units: 2, activation: "softmax" }),
  ],
});
model.compile({ optimizer: tf.train.adam(0.03), loss: "categoricalCrossentropy", metrics: ["accuracy"] });

/** Do the two coordinates have the same sign? */
function makeSample() {
  const [x, y] = [Math.random() * 2 - 1, Math.random() * 2 - 1];
  return { xs: [x, y], ys: x * y > 0 ? [0, 1] : [1, 0] };
}

const dataset = (length) => tf.data.array(Array.from({ length }, makeSample)).batch(32);

const trainer = new Trainer({ maxEpochs: 8 });
await trainer.fit(model, { train: dataset(256), val: dataset(128) });
console.log(`val_acc ${trainer.callbackMetrics.val_acc.toFixed(3)}`);
