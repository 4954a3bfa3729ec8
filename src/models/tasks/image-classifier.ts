import type * as tf from "@tensorflow/tfjs";
import { z } from "zod";
import {
  plainImageSettings,
  PREPROCESSOR_FILE,
  preprocessorConfig,
  readImageSettings,
} from "../../data/images/settings.js";
import { inputsOf, type Signature } from "../../data/signature.js";
import { warnOnce } from "../../support/errors.js";
import { startInEvalMode } from "../../nn/modes.js";
import { parseOptions } from "../../support/options.js";
import { resolveModel } from "../hub/index.js";
import { type Loadable, loadAs } from "../pretrained/load-as.js";
import type { LoadOptions } from "../pretrained/load.js";
import type { SaveOptions } from "../pretrained/save.js";
import { type Internals, PretrainedClassifier, pretrainedOptions } from "./pretrained-classifier.js";

const USUAL_SIZE = 224;

/** Gives an image a class. */
export class ImageClassifier extends PretrainedClassifier<tf.Tensor> {
  static readonly options = z.strictObject(pretrainedOptions);

  constructor(options: z.input<typeof ImageClassifier.options>);
  /** @internal */
  constructor(options: z.input<typeof ImageClassifier.options>, internals?: Internals);
  constructor(options: z.input<typeof ImageClassifier.options>, internals: Internals = {}) {
    super("imageClassification", parseOptions("ImageClassifier", ImageClassifier.options, options), internals);
    const { folder } = this.network;
    const own = folder === undefined ? undefined : readImageSettings(folder);
    const [height, width] = [(Reflect.get(this.config, "image_size") as number | number[]) ?? USUAL_SIZE].flat();
    if (folder && !own)
      warnOnce(
        `${folder} has no ${PREPROCESSOR_FILE}, so images are resized to ${height} pixels and scaled from -1 to 1.`,
      );
    this.start({ kind: "image", ...(own ?? plainImageSettings(height, width)) });
  }

  /** Loads a model from the hub or a folder, with its image settings and class names. It is in evaluation mode. */
  static async fromPretrained<Model extends ImageClassifier = ImageClassifier>(
    this: Loadable<Model>,
    source: string,
    options: LoadOptions = {},
  ): Promise<Model> {
    await resolveModel(source, { revision: options.revision });
    return startInEvalMode(loadAs(this, ImageClassifier, source, options).announceFresh());
  }

  savePretrained(folder: string, options?: SaveOptions): void {
    const config = preprocessorConfig(inputsOf("image", this.inputs, "ImageClassifier")!);
    this.save(folder, { files: { [PREPROCESSOR_FILE]: `${JSON.stringify(config, null, 2)}\n` } }, options);
  }

  protected override adapt(next: Partial<Signature>): void {
    inputsOf("image", next.inputs, "ImageClassifier");
    super.adapt(next);
  }
}
