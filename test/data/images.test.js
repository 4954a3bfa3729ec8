import { copyFileSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { crc32 } from "node:zlib";
import * as tf from "@tensorflow/tfjs";
import sharp from "sharp";
import { DataLoader, ImageFolderData } from "trencadis";
import { expect, test } from "vitest";
import { decodeImage, inspectImage } from "../../src/data/images/decode.js";
import { imageTensor, prepareImage } from "../../src/data/images/prepare.js";
import { parseImageSettings, plainImageSettings, preprocessorConfig } from "../../src/data/images/settings.js";
import { capturePrinted, EXPECTED, files, fixture, writePhotos } from "../tasks/helpers.js";
import { readBatches } from "./batches.js";

const printed = capturePrinted();
const largestGap = (a, b) =>
  a.reduce((gap, value, at) => Math.max(gap, Math.abs(value - b[at])), Math.abs(a.length - b.length));

test.each(Object.entries(EXPECTED.images))("%s decodes as Pillow shows it", async (name, { height, width, bytes }) => {
  const pixels = await decodeImage(await inspectImage(fixture(`images/${name}`), name), 100);
  expect(pixels).toMatchObject({ height, width });
  expect(largestGap(pixels.bytes, Buffer.from(bytes, "base64"))).toBeLessThanOrEqual(1);
});

test.each(EXPECTED.processors)("preprocessing equals transformers' for $config", async ({ config, shape, values }) => {
  const settings = parseImageSettings("config", config);
  const xs = imageTensor([await prepareImage(await inspectImage(fixture("noise.png"), "noise"), settings)], settings);
  expect(xs.shape).toEqual(shape);
  expect(
    largestGap(xs.dataSync(), new Float32Array(Uint8Array.from(Buffer.from(values, "base64")).buffer)),
  ).toBeLessThan(1e-5);
  expect(parseImageSettings("saved", preprocessorConfig(settings))).toEqual(settings);
  xs.dispose();
});

test.each(["turned.jpg", "cmyk.jpg", "alpha.png"])(
  "%s looks the same when it is shrunk while decoding",
  async (name) => {
    const image = await inspectImage(fixture(`images/${name}`), name);
    const [whole, shrunk] = await Promise.all([100, 6].map((side) => decodeImage(image, side)));
    expect([shrunk.height, shrunk.width]).toEqual([whole.height / 2, whole.width / 2]);
    const block = ({ bytes, height, width }) => tf.tensor3d(Float32Array.from(bytes), [height, width, 3]);
    expect(
      tf.tidy(() => tf.avgPool(block(whole), 2, 2, "valid").sub(block(shrunk)).abs().mean().arraySync()),
    ).toBeLessThan(4);
  },
);

test("a folder's classes are read, and stray files and clutter are skipped", async () => {
  const path = files({
    "red/notes.txt": "x",
    "red/._0.JPG": "x",
    "__MACOSX/red/0.JPG": "x",
    "README.md": "x",
    ".DS_Store": "x",
  });
  await writePhotos(path(), 4);
  symlinkSync(path("red"), path("red/loop"), "junction");
  const data = new ImageFolderData({ path: path(), imageSize: 8, valShare: 0.25, batchSize: 8 });
  await data.setup("fit");
  expect(data.classes).toEqual(["blue", "red"]);
  expect(printed()).toMatch(/skipped: README.md, red.notes.txt\./);
  const [{ xs, ys }] = await readBatches(data.valDataloader());
  expect(ys).toEqual([0, 1]);
  expect(xs.map((image) => image[4][4][0] > image[4][4][2])).toEqual([false, true]);
});

test("augmentation depends on the seed, the epoch and the image, and not on where reading starts", async () => {
  const data = new ImageFolderData({
    path: await writePhotos(files()(), 3),
    imageSize: 8,
    valShare: 0,
    batchSize: 2,
    shuffle: false,
  });
  await data.setup("fit");
  const read = (seed, position) => {
    const loader = data.trainDataloader();
    loader.loadStateDict({ seed });
    return readBatches(loader.iterate(position));
  };
  const whole = await read(1, { epoch: 1 });
  expect(await read(1, { epoch: 1, skip: 1 })).toEqual(whole.slice(1));
  expect(await read(1, { epoch: 1, stride: 2 })).toEqual([whole[0], whole[2]]);
  expect(await read(1, { epoch: 2 })).not.toEqual(whole);
  expect(await read(2, { epoch: 1 })).not.toEqual(whole);
});

test("a loader reads two batches ahead and no more, and leaves no tensor when it is dropped", async () => {
  const asked = [];
  const loadBatch = async (indices) => (asked.push(...indices), () => tf.tensor1d(indices));
  const before = tf.memory().numTensors;
  for await (const batch of new DataLoader({ length: 100, loadBatch }, { batchSize: 1 })) {
    batch.dispose();
    break;
  }
  expect(asked).toEqual([0, 1, 2]);
  expect(tf.memory().numTensors).toBe(before);
});

test("broken images are named, by their header before training or by their body when they are read", async () => {
  const path = files({ "red/empty.png": "", "blue/page.jpg": "<html>" });
  await writePhotos(path(), 1);
  await expect(new ImageFolderData({ path: path() }).setup()).rejects.toThrow(
    /page.jpg is not an image.*\n.*empty.png/,
  );
  const jpeg = await sharp(fixture("noise.png")).resize(200).jpeg().toBuffer();
  const cut = await inspectImage(jpeg.subarray(0, jpeg.length / 2), "cut.jpg");
  await expect(prepareImage(cut, plainImageSettings(8))).rejects.toThrow(/cut.jpg is not an image that can be read/);
});

test("an image past the limit on pixels is refused from its header", async () => {
  const png = readFileSync(fixture("noise.png"));
  for (const at of [16, 20]) png.writeUInt32BE(50_000, at);
  png.writeUInt32BE(crc32(png.subarray(12, 29)), 29);
  await expect(inspectImage(png, "huge.png")).rejects.toThrow(
    /huge.png has 50000 × 50000 pixels.*limit is 120 million/,
  );
});

test("a folder of splits, or without class folders, is explained", async () => {
  const path = files();
  for (const split of ["train", "val"]) await writePhotos(path(split), 1);
  await expect(new ImageFolderData({ path: path() }).setup()).rejects.toThrow(/holds splits.*Set path to .*train/);
  await expect(new ImageFolderData({ path: path("train/red") }).setup()).rejects.toThrow(/Give each class a folder/);
  copyFileSync(fixture("noise.png"), path("one.png"));
  writeFileSync(path("val/red/scan.bmp"), "BM");
  await expect(new ImageFolderData({ path: path("one.png") }).setup()).rejects.toThrow(/is a file/);
  await expect(new ImageFolderData({ path: path("val") }).setup()).rejects.toThrow(/scan.bmp is not an image/);
});
