import * as tf from "@tensorflow/tfjs";
import { decodeImage, type ImageInfo } from "./decode.js";
import { type Pixels, resize, type Span } from "./resize.js";
import type { ImageSettings } from "./settings.js";

/** A photo of over this many times the model's size is first shrunk to that by sharp, off the main thread. */
const OVERSAMPLING = 4;
const ASPECT_RANGE = 4 / 3;
const CROP_ATTEMPTS = 10;

export interface Augmentation {
  /** The least share of the image's area that a random crop keeps. At 1 nothing is cropped at random. */
  minCropArea: number;
  flip: boolean;
  /** Numbers from 0 to 1 for this image. */
  random: () => number;
}

/** The model's own view: the image resized, and then its centre. */
function centreSpans(image: ImageInfo, pixels: Pixels, { resize: target, crop }: ImageSettings): Span[] {
  const shorter = Math.min(image.height, image.width);
  const sizes =
    typeof target === "number"
      ? [image.height, image.width].map((side) => Math.trunc((target * side) / shorter))
      : target;
  return [pixels.height, pixels.width].map((length, axis) => {
    return {
      start: 0,
      length,
      size: sizes[axis],
      offset: Math.floor((sizes[axis] - crop[axis]) / 2),
      count: crop[axis],
    };
  });
}

/** A part of random area and shape, stretched to the model's size. Undefined if the image is too narrow to hold one. */
function randomSpans({ height, width }: Pixels, { crop }: ImageSettings, { minCropArea, random }: Augmentation) {
  for (let attempt = 0; attempt < CROP_ATTEMPTS && minCropArea < 1; attempt++) {
    const area = height * width * (minCropArea + (1 - minCropArea) * random());
    const aspect = ASPECT_RANGE ** (2 * random() - 1);
    const lengths = [area / aspect, area * aspect].map((square) => Math.max(1, Math.round(Math.sqrt(square))));
    if (lengths[0] > height || lengths[1] > width) continue;
    return [height, width].map((side, axis): Span => {
      const start = Math.floor(random() * (side - lengths[axis] + 1));
      return { start, length: lengths[axis], size: crop[axis], offset: 0, count: crop[axis] };
    });
  }
  return undefined;
}

function mirror({ bytes, height, width }: Pixels): void {
  for (let y = 0; y < height; y++) {
    for (let left = 3 * y * width, right = left + 3 * (width - 1); left < right; left += 3, right -= 3) {
      for (let channel = 0; channel < 3; channel++) {
        const byte = bytes[left + channel];
        bytes[left + channel] = bytes[right + channel];
        bytes[right + channel] = byte;
      }
    }
  }
}

/** An image at the model's size, still in bytes. */
export async function prepareImage(
  image: ImageInfo,
  settings: ImageSettings,
  augmentation?: Augmentation,
): Promise<Pixels> {
  const decoded = await decodeImage(image, OVERSAMPLING * Math.max(...[settings.resize].flat()));
  const [rows, columns] =
    (augmentation && randomSpans(decoded, settings, augmentation)) ?? centreSpans(image, decoded, settings);
  const pixels = resize(decoded, rows, columns, settings.filter);
  if (augmentation?.flip && augmentation.random() < 0.5) mirror(pixels);
  return pixels;
}

/** Normalized float32 [batch, height, width, 3]. */
export function imageTensor(images: Pixels[], { crop, scale, mean, std }: ImageSettings): tf.Tensor {
  const [red, green, blue] = mean.map((centre, channel) =>
    Float32Array.from({ length: 256 }, (_, byte) => (byte * scale - centre) / std[channel]),
  );
  const values = new Float32Array(images.length * crop[0] * crop[1] * 3);
  let to = 0;
  for (const { bytes } of images) {
    for (let from = 0; from < bytes.length; from += 3) {
      values[to++] = red[bytes[from]];
      values[to++] = green[bytes[from + 1]];
      values[to++] = blue[bytes[from + 2]];
    }
  }
  return tf.tensor4d(values, [images.length, ...crop, 3]);
}
