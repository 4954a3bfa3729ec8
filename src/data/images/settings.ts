/** A model's own resizing and normalization, as transformers' image processors read them. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { readJsonObject } from "../../io/json.js";
import { UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";

export const PREPROCESSOR_FILE = "preprocessor_config.json";

/** In the order of Pillow's numbers for them. */
const FILTERS = ["nearest", "lanczos", "bilinear", "bicubic", "box", "hamming"] as const;
export type Filter = (typeof FILTERS)[number];

const side = z.int().positive().max(4096);
const pair = z.tuple([side, side]);
const triple = z.tuple([z.number(), z.number(), z.number()]);

export const imageSettingsSchema = z.object({
  /** The length of the shorter side, or a height and a width. */
  resize: z.union([side, pair]),
  /** The height and width that the model takes, cut from the centre. */
  crop: pair,
  filter: z.enum(FILTERS),
  /** A byte becomes (byte * scale - mean) / std. */
  scale: z.number(),
  mean: triple,
  std: triple,
});

export type ImageSettings = z.output<typeof imageSettingsSchema>;
type Triple = ImageSettings["mean"];

const HALVES: Triple = [0.5, 0.5, 0.5];
const CLIP = { image_mean: [0.48145466, 0.4578275, 0.40821073], image_std: [0.26862954, 0.26130258, 0.27577711] };

/** For a model that says nothing but its size: the whole image, with values from -1 to 1. */
export const plainImageSettings = (height: number, width = height): ImageSettings => ({
  resize: [height, width],
  crop: [height, width],
  filter: "bilinear",
  scale: 1 / 255,
  mean: HALVES,
  std: HALVES,
});

const size = z.union([
  side,
  pair,
  z.object({ height: side, width: side }).transform(({ height, width }): [number, number] => [height, width]),
  z.strictObject({ shortest_edge: side }),
]);
const channels = z.union([z.number().transform((value): Triple => [value, value, value]), triple]);
const configSchema = z.object({
  do_resize: z.literal(true, "images must be resized to be batched").default(true),
  size,
  resample: z
    .int()
    .min(0)
    .max(FILTERS.length - 1),
  do_center_crop: z.boolean().default(false),
  crop_size: size.optional(),
  crop_pct: z.number().positive().max(1).optional(),
  do_rescale: z.boolean().default(true),
  rescale_factor: z.number().default(1 / 255),
  do_normalize: z.boolean().default(true),
  image_mean: channels.default(HALVES),
  image_std: channels.default(HALVES),
  do_pad: z.literal(false, "padding is not supported").optional(),
});

/** Each processor's defaults, and whether a bare number as its size means a square. */
const PROCESSORS: Record<string, { isSquare: boolean; defaults: object }> = {
  ViT: { isSquare: true, defaults: { size: 224, resample: 2 } },
  Beit: { isSquare: true, defaults: { size: 224, resample: 3, crop_size: 224 } },
  DeiT: { isSquare: true, defaults: { size: 256, resample: 3, do_center_crop: true, crop_size: 224 } },
  ConvNext: { isSquare: false, defaults: { size: 384, resample: 3, crop_pct: 224 / 256 } },
  Bit: { isSquare: false, defaults: { size: 224, resample: 3, do_center_crop: true, crop_size: 224, ...CLIP } },
  CLIP: { isSquare: false, defaults: { size: 224, resample: 3, do_center_crop: true, crop_size: 224, ...CLIP } },
};
/** From this size up, ConvNeXt's processor squeezes the whole image into a square. */
const CONVNEXT_SQUEEZES = 384;

function processorOf(path: string, written: Record<string, unknown>): string {
  const type = written.image_processor_type ?? written.feature_extractor_type;
  if (type === undefined) return "crop_pct" in written ? "ConvNext" : "ViT";
  const name = String(type).replace(/(ImageProcessor|FeatureExtractor)(Fast|Pil)?$/, "");
  if (Object.hasOwn(PROCESSORS, name)) return name;
  throw new UsageError(
    `${path} is for ${type}, which is not supported. These are: ${Object.keys(PROCESSORS).join(", ")}.`,
  );
}

export function parseImageSettings(path: string, written: Record<string, unknown>): ImageSettings {
  const processor = processorOf(path, written);
  const { isSquare, defaults } = PROCESSORS[processor];
  const withoutNulls = (value: unknown): unknown =>
    Object(value).constructor === Object && value !== null
      ? Object.fromEntries(
          Object.entries(value as object).flatMap(([key, item]) => (item === null ? [] : [[key, withoutNulls(item)]])),
        )
      : value;
  const config = parseOptions(path, configSchema, { ...defaults, ...(withoutNulls(written) as object) });
  const lengths = (given: z.output<typeof size>, square: boolean): ImageSettings["resize"] => {
    if (typeof given === "number") return square ? [given, given] : given;
    return Array.isArray(given) ? given : given.shortest_edge;
  };
  let resize = lengths(config.size, isSquare);
  let crop = config.do_center_crop && config.crop_size ? lengths(config.crop_size, true) : resize;
  if (processor === "ConvNext" && typeof resize === "number") {
    if (crop === resize) crop = [resize, resize];
    resize = resize < CONVNEXT_SQUEEZES ? Math.trunc(resize / config.crop_pct!) : [resize, resize];
  }
  const [height, width] = typeof resize === "number" ? [resize, resize] : resize;
  if (typeof crop === "number" || crop[0] > height || crop[1] > width) {
    throw new UsageError(`${path} does not bring images to one size. Give it a crop_size no larger than its size.`);
  }
  return {
    resize,
    crop,
    filter: FILTERS[config.resample],
    scale: config.do_rescale ? config.rescale_factor : 1,
    mean: config.do_normalize ? config.image_mean : [0, 0, 0],
    std: config.do_normalize ? config.image_std : [1, 1, 1],
  };
}

/** Undefined if the folder has no such file. */
export function readImageSettings(folder: string): ImageSettings | undefined {
  const path = join(folder, PREPROCESSOR_FILE);
  return existsSync(path) ? parseImageSettings(path, readJsonObject(path)) : undefined;
}

/** A preprocessor_config.json that transformers and transformers.js read as these settings. */
export function preprocessorConfig({ resize, crop, filter, scale, mean, std }: ImageSettings): object {
  const named = ([height, width]: number[]) => ({ height, width });
  const cropping = { do_center_crop: true, crop_size: named(crop) };
  const geometry =
    typeof resize === "number"
      ? { image_processor_type: "BitImageProcessor", size: { shortest_edge: resize }, ...cropping }
      : String(resize) === String(crop)
        ? { image_processor_type: "ViTImageProcessor", size: named(resize) }
        : { image_processor_type: "DeiTImageProcessor", size: named(resize), ...cropping };
  return {
    ...geometry,
    do_resize: true,
    resample: FILTERS.indexOf(filter),
    do_rescale: true,
    rescale_factor: scale,
    do_normalize: true,
    image_mean: mean,
    image_std: std,
  };
}
