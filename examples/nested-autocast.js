// Autocast scopes nest, apply to plain tfjs ops, and need no Trainer.
import * as tf from "@tensorflow/tfjs";
import { autocast, storageOf } from "trencadis";

const position = tf.tensor2d([[257]]);
const one = tf.tensor2d([[1]]);

function multiply(where) {
  const product = tf.matMul(position, one);
  console.log(`${where}: 257 x 1 = ${product.dataSync()[0]}, stored as ${storageOf(product)}`);
}

autocast({ dtype: "bfloat16" }, () => {
  multiply("outer"); // bf16 has 8 significant bits, one too few for 257.
  autocast({ enabled: false }, () => multiply("inner"));
  multiply("outer again");
});
