import * as tf from "@tensorflow/tfjs";
import { autocast, type Batch, DataModule, nn, TrainingModule } from "trencadis";

/** A class without a schema gets its init_args as written, in camelCase. */
export class WaveModel extends TrainingModule {
  hidden: nn.Linear;
  head: nn.Linear;

  constructor({ hiddenSize }: { hiddenSize: number }) {
    super();
    this.hidden = new nn.Linear(1, hiddenSize);
    this.head = new nn.Linear(hiddenSize, 1);
  }

  forward(xs: tf.Tensor): tf.Tensor {
    return this.readOut(tf.tanh(this.hidden.forward(xs)));
  }

  /** The last layer stays in float32, whatever the recipe's precision. */
  @autocast({ enabled: false })
  readOut(features: tf.Tensor): tf.Tensor {
    return this.head.forward(features);
  }

  override trainingStep({ xs, ys }: Batch): tf.Tensor {
    const loss = tf.losses.meanSquaredError(ys, this.forward(xs));
    this.log("train_loss", loss);
    return loss;
  }
}

/** One period of a sine wave, in a single batch. */
export class WaveData extends DataModule {
  constructor(private readonly settings: { points: number }) {
    super();
  }

  override trainDataloader(): Batch[] {
    const xs = tf.linspace(-Math.PI, Math.PI, this.settings.points).expandDims(1);
    return [{ xs, ys: tf.sin(xs) }];
  }
}
