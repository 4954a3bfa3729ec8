import { statSync } from "node:fs";
import { fileError } from "../../io/files.js";
import { messageOf, UsageError } from "../../support/errors.js";
import type { Pixels } from "./resize.js";

export const MAX_PIXELS = 120_000_000;
const MAX_BYTES = 256 * 2 ** 20;

/** A file's path, or its bytes. */
export type ImageSource = string | Uint8Array;

/** What an image's header says. The sizes are those after EXIF rotation. */
export interface ImageInfo {
  source: ImageSource;
  name: string;
  height: number;
  width: number;
  /** CMYK comes with or without a profile that says what its inks look like. */
  colours: "rgb" | "cmyk" | "profiled cmyk";
}

let library: Promise<typeof import("sharp").default> | undefined;

function loadSharp() {
  return (library ??= import("sharp").then(
    ({ default: sharp }) => {
      // Its cache would hold files open and grow with the folder, and no image is read twice in a row.
      sharp.cache(false);
      return sharp;
    },
    (cause: unknown) => {
      throw new UsageError(`Images are read by the package sharp, which did not load: ${messageOf(cause)}`, { cause });
    },
  ));
}

function broken(name: string, cause: unknown): UsageError {
  const reason = messageOf(cause).split("\n")[0].trim();
  const fix = /\.hei[cf]$/i.test(name) ? "Convert it to JPEG: HEIC is not supported." : "Replace or remove it.";
  return new UsageError(`${name} is not an image that can be read (${reason}). ${fix}`, { cause });
}

function sizeOf(source: ImageSource): number {
  if (typeof source !== "string") return source.length;
  try {
    return statSync(source).size;
  } catch (error) {
    throw fileError("read", source, error);
  }
}

/** Reads only the header, so that an image past the limits costs nothing. */
export async function inspectImage(source: ImageSource, name: string): Promise<ImageInfo> {
  if (sizeOf(source) > MAX_BYTES) {
    throw new UsageError(`${name} is larger than ${MAX_BYTES / 2 ** 20} MiB, the limit for an image. Scale it down.`);
  }
  const sharp = await loadSharp();
  const readHeader = async () => sharp(source, { limitInputPixels: false, failOn: "error" }).metadata();
  const { autoOrient, space, hasProfile } = await readHeader().catch((error: unknown) => {
    throw broken(name, error);
  });
  const { height, width } = autoOrient;
  if (height * width > MAX_PIXELS) {
    throw new UsageError(
      `${name} has ${width} × ${height} pixels, and the limit is ${MAX_PIXELS / 1e6} million. Scale it down.`,
    );
  }
  return { source, name, height, width, colours: space !== "cmyk" ? "rgb" : hasProfile ? "profiled cmyk" : "cmyk" };
}

/** Inks without a profile are the plain opposites of red, green and blue, as Pillow takes them. */
function fromCmyk(inks: Uint8Array, channels: number): Uint8ClampedArray {
  const bytes = new Uint8ClampedArray((inks.length / channels) * 3);
  for (let from = 0, to = 0; from < inks.length; from += channels) {
    for (let ink = 0; ink < 3; ink++) bytes[to++] = ((255 - inks[from + ink]) * (255 - inks[from + 3])) / 255;
  }
  return bytes;
}

/** The upright image in RGB, over white where it is transparent. A shorter side beyond `largestSide` shrinks to that. */
export async function decodeImage(image: ImageInfo, largestSide: number): Promise<Pixels> {
  const sharp = await loadSharp();
  try {
    // Many cameras write files that draw warnings, and are whole all the same.
    let pipeline = sharp(image.source, {
      autoOrient: true,
      failOn: "error",
      limitInputPixels: MAX_PIXELS,
      ignoreIcc: image.colours !== "profiled cmyk",
    });
    const scale = largestSide / Math.min(image.height, image.width);
    if (scale < 1) {
      pipeline = pipeline.resize(Math.round(image.width * scale), Math.round(image.height * scale), { fit: "fill" });
    }
    pipeline =
      image.colours === "cmyk"
        ? pipeline.pipelineColourspace("cmyk").toColourspace("cmyk")
        : pipeline.flatten({ background: "white" }).toColourspace("srgb");
    const { data, info } = await pipeline.raw({ depth: "uchar" }).toBuffer({ resolveWithObject: true });
    return {
      bytes: image.colours === "cmyk" ? fromCmyk(data, info.channels) : data,
      height: info.height,
      width: info.width,
    };
  } catch (error) {
    throw broken(image.name, error);
  }
}
