import { readFileSync } from "node:fs";

export const WORKLOADS = JSON.parse(readFileSync(new URL("workloads.json", import.meta.url), "utf8"));

const LAYERS = {
  "mlp-train": (tf, { widths: [inputs, ...rest] }) =>
    rest.map((units, i) =>
      tf.layers.dense({
        units,
        activation: i === rest.length - 1 ? "softmax" : "relu",
        inputShape: i ? undefined : [inputs],
      }),
    ),
  "cnn-train": (tf, { side, filters, dense, classes }) => [
    tf.layers.conv2d({ filters: filters[0], kernelSize: 3, activation: "relu", inputShape: [side, side, 1] }),
    tf.layers.conv2d({ filters: filters[1], kernelSize: 3, activation: "relu" }),
    tf.layers.maxPooling2d({ poolSize: 2 }),
    tf.layers.flatten(),
    tf.layers.dense({ units: dense, activation: "relu" }),
    tf.layers.dense({ units: classes, activation: "softmax" }),
  ],
};

const STEPS = 10;

/** A stock `tf.layers` classifier with the stock Adam, and ten random batches for `model.fit`. */
export function stockWorkload(tf, name) {
  const { batch } = WORKLOADS[name];
  const model = tf.sequential({ layers: LAYERS[name](tf, WORKLOADS[name]) });
  model.compile({ optimizer: "adam", loss: "categoricalCrossentropy" });
  const classes = model.outputs[0].shape[1];
  const xs = tf.randomUniform([batch * STEPS, ...model.inputs[0].shape.slice(1)]);
  const ys = tf.oneHot(tf.randomUniform([batch * STEPS], 0, classes, "int32"), classes).toFloat();
  return {
    model,
    xs,
    ys,
    units: STEPS,
    run: async () => void (await model.fit(xs, ys, { batchSize: batch, verbose: 0 })),
  };
}
