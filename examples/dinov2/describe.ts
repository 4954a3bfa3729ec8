// Runs DINOv2 on a made-up image: npx jiti examples/dinov2/describe.ts [name or folder]
import * as tf from "@tensorflow/tfjs";
import { AutoModel } from "trencadis";
import "./dinov2.js";

const model = await AutoModel.fromPretrained(process.argv[2] ?? "facebook/dinov2-small");
const hidden = model.forward({ pixelValues: tf.randomNormal([1, 224, 224, 3]) });
console.log(`${hidden.shape[1]} tokens of ${hidden.shape[2]} features each`);
