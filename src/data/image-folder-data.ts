import { createHash } from "node:crypto";
import { basename, relative } from "node:path";
import { z } from "zod";
import { UsageError } from "../support/errors.js";
import { parseOptions } from "../support/options.js";
import type { State } from "../support/state.js";
import type { Batch } from "./collate.js";
import type { AsyncBatchDataset } from "./datasets.js";
import type { ImageInfo } from "./images/decode.js";
import { type ClassFolders, inspectImages, listClassFolders, listInput, noteStrays } from "./images/folder.js";
import { imageTensor, prepareImage } from "./images/prepare.js";
import { plainImageSettings } from "./images/settings.js";
import { LabeledData, type Prepared, type Request, splitOptions } from "./labeled-data.js";
import { withSampleNames } from "./sample-names.js";
import { sampleRandom } from "./shuffle.js";
import { type InputsOf, inputsOf, type Labels, namedLabels } from "./signature.js";
import { commonOptions, type Splits } from "./split-data.js";
import { folded } from "./table.js";
import { classFinder, describeLabels, targetTensor, unknownClassAdvice } from "./targets.js";

const USUAL_SIZE = 224;

/** Images, with their class numbers where they have any. */
type Samples = { images: ImageInfo[]; targets?: number[] };

function findClasses(folders: ClassFolders[]): Labels {
  const names = new Map<string, string>();
  for (const name of folders.flatMap((folder) => [...folder.classes.keys()])) {
    if (!names.has(folded(name))) names.set(folded(name), name);
  }
  const sorted = [...names.keys()].sort().map((key) => names.get(key)!);
  if (sorted.every((name) => /^\d+$/.test(name))) sorted.sort((a, b) => Number(a) - Number(b));
  return namedLabels("classification", sorted);
}

function targetsOf({ root, classes }: ClassFolders, labels: Labels): number[] {
  const find = classFinder(labels);
  return [...classes].flatMap(([name, paths]) => {
    const index = find(name);
    if (index !== undefined) return paths.map(() => index);
    throw new UsageError(`${root} has the folder "${name}", ${unknownClassAdvice(name, labels)}`);
  });
}

const pathsIn = ({ classes }: ClassFolders) => [...classes.values()].flat();

/** A folder of images for each class: `xs` holds normalized RGB [batch, height, width, 3], and `ys` int32 classes. */
export class ImageFolderData extends LabeledData<Batch> {
  static readonly options = z.strictObject({
    path: z
      .string()
      .min(1)
      .optional()
      .meta({ path: true })
      .describe("A folder that holds a folder of images for each class."),
    imageSize: z
      .int()
      .positive()
      .max(4096)
      .optional()
      .describe("Side of the square that the model sees. By default, the model's own, or 224."),
    augment: z.boolean().default(true).describe("Crop and mirror the training images at random, anew in each epoch."),
    minCropArea: z
      .number()
      .positive()
      .max(1)
      .default(0.5)
      .describe("The least share of an image that a random crop keeps. 1 turns cropping off."),
    flip: z
      .boolean()
      .default(true)
      .describe("Let augmentation mirror images. Turn it off for writing, or where left and right matter."),
    batchSize: commonOptions.batchSize(16),
    ...splitOptions("folder of images"),
  });

  protected readonly settings: z.output<typeof ImageFolderData.options>;

  constructor(options: z.input<typeof ImageFolderData.options>) {
    super();
    this.settings = parseOptions("ImageFolderData", ImageFolderData.options, options);
    this.checkSources();
  }

  override trainingSettings(): State {
    const { augment, minCropArea, flip } = this.settings;
    return { augment, minCropArea, flip };
  }

  protected async prepare(request: Request): Promise<Prepared> {
    const { known, trainingPaths = [], others, notify } = request;
    const inputs = this.#chooseInputs(request);
    const labelled = others.filter(([split]) => split !== "predict");
    const folders = [...trainingPaths, ...labelled.map(([, path]) => path)].map(listClassFolders);
    for (const { root, strays } of folders) noteStrays(root, strays, notify);
    let labels = this.chooseLabels(request, () => findClasses(folders));
    let origin = known.origin ?? null;
    const samples: Required<Samples>[] = [];
    for (const folder of folders)
      samples.push({ targets: targetsOf(folder, labels), images: await inspectImages(pathsIn(folder)) });

    const splits: Splits = {};
    if (trainingPaths.length > 0) {
      const [folder, training] = [folders[0], samples.shift()!];
      const names = pathsIn(folder).map((path) => relative(folder.root, path).replaceAll("\\", "/"));
      const source = {
        name: basename(folder.root),
        fingerprint: createHash("sha256").update(names.join("\n")).digest("hex").slice(0, 16),
      };
      const held = this.holdOut(request, source, labels, training.targets);
      ({ labels, origin } = held);
      for (const split of ["train", "val", "test"] as const) {
        splits[split] = this.#dataset(
          training,
          inputs,
          labels,
          held.rows[split],
          split === "train" && this.settings.augment,
        );
      }
      if (request.stage === "fit") {
        notify(
          `ImageFolderData: ${names.length} images, seen at ${inputs.crop[1]} × ${inputs.crop[0]}; each is ${describeLabels(labels)}.`,
        );
      }
    }
    labelled.forEach(([split], at) => (splits[split] = this.#dataset(samples[at], inputs, labels)));
    for (const [, path] of others.filter(([split]) => split === "predict")) {
      const { images, strays } = listInput(path);
      noteStrays(path, strays, notify);
      splits.predict = this.#dataset({ images: await inspectImages(images) }, inputs, labels);
    }
    return { signature: { inputs, labels, origin }, splits };
  }

  #chooseInputs({ known, isBinding }: Request): InputsOf<"image"> {
    const { imageSize: side } = this.settings;
    const own = inputsOf("image", known.inputs, "ImageFolderData");
    if (!own) return { kind: "image", ...plainImageSettings(side ?? USUAL_SIZE) };
    if (side === undefined || own.crop.every((length) => length === side)) return own;
    if (isBinding && known.labels?.samples) {
      throw new UsageError(
        `ImageFolderData: imageSize is ${side}, but the model was trained with ${own.crop[0]}. Use that.`,
      );
    }
    // The share of the image that the crop keeps stays the same.
    const scaled = (length: number, axis: number) => Math.round((length * side) / own.crop[axis]);
    const resize =
      typeof own.resize === "number" ? scaled(own.resize, 0) : (own.resize.map(scaled) as [number, number]);
    return { ...own, resize, crop: [side, side] };
  }

  #dataset(
    { images, targets }: Samples,
    inputs: InputsOf<"image">,
    labels: Labels,
    rows = [...images.keys()],
    isRandom = false,
  ): AsyncBatchDataset<Partial<Batch>> {
    const { minCropArea, flip } = this.settings;
    return {
      length: rows.length,
      isRandom,
      async loadBatch(indices, { seed, epoch }) {
        const chosen = indices.map((index) => rows[index]);
        const augmentation = (row: number) =>
          isRandom ? { minCropArea, flip, random: sampleRandom(seed, epoch, row) } : undefined;
        const pixels = await Promise.all(chosen.map((row) => prepareImage(images[row], inputs, augmentation(row))));
        return () => {
          const xs = imageTensor(pixels, inputs);
          return targets
            ? { xs, ys: withSampleNames(targetTensor(labels, targets, chosen), (at) => images[chosen[at]].name) }
            : { xs };
        };
      },
    };
  }
}
