/** Resizing, cropping and rearranging NHWC images. */
import * as tf from "@tensorflow/tfjs";
import { defineKernel, sizeOf, type Info, type Run } from "./kernel.js";
import { gather, reverse, scatterAdd, transpose } from "./layout.js";

const isUsable = (images: Info, size: number[]) =>
  sizeOf(images.shape) > 0 && size.every((length) => Number.isInteger(length) && length > 0);

/** The source pixels for each pixel of the result, along the rows and along the columns. */
function scalesOf(images: Info, size: number[], alignCorners: boolean): number[] {
  return size.map((length, axis) => {
    const corner = alignCorners && length > 1 ? 1 : 0;
    return (images.shape[1 + axis] - corner) / (length - corner);
  });
}

const sizesOf = (images: Info, size: number[], count = images.shape[0]) => [...images.shape, count, ...size];
const resultShape = (images: Info, size: number[], count = images.shape[0]) => [count, ...size, images.shape[3]];

defineKernel<tf.ResizeBilinearAttrs>("ResizeBilinear", (run, { images }, { size, alignCorners, halfPixelCenters }) => {
  if (!isUsable(images, size)) return undefined;
  const y = run.allocate(resultShape(images, size));
  const positions = scalesOf(images, size, alignCorners).flatMap((scale) => [scale, halfPixelCenters ? 0.5 : 0]);
  run.addon.resizeBilinear(sizesOf(images, size), run.handle(images), run.handle(y), ...positions);
  return y;
});

// The gradients of the tfjs CPU backend ignore halfPixelCenters, and so do these two.
defineKernel<tf.ResizeBilinearAttrs>("ResizeBilinearGrad", (run, { images, dy }, { alignCorners }) => {
  const size = dy.shape.slice(1, 3);
  if (!isUsable(images, size)) return undefined;
  const dx = run.allocate(images.shape);
  const positions = scalesOf(images, size, alignCorners).flatMap((scale) => [scale, 0]);
  run.addon.resizeBilinearGradient(sizesOf(images, size), run.handle(dx), run.handle(dy), ...positions);
  return dx;
});

function nearestIndices(run: Run, images: Info, size: number[], alignCorners: boolean, offset: number): Info[] {
  const round = alignCorners ? Math.round : Math.floor;
  return scalesOf(images, size, alignCorners).map((scale, axis) =>
    run.integers(
      Array.from({ length: size[axis] }, (_, i) => Math.min(images.shape[1 + axis] - 1, round(scale * (i + offset)))),
    ),
  );
}

defineKernel<tf.ResizeNearestNeighborAttrs>("ResizeNearestNeighbor", (run, { images }, attrs) => {
  const { size, alignCorners, halfPixelCenters } = attrs;
  if (!isUsable(images, size)) return undefined;
  const [rows, columns] = nearestIndices(run, images, size, alignCorners, halfPixelCenters ? 0.5 : 0);
  // Picking columns is the slower part, so it gets the smaller number of rows.
  return size[0] < images.shape[1]
    ? gather(run, gather(run, images, rows, 1), columns, 2)
    : gather(run, gather(run, images, columns, 2), rows, 1);
});

defineKernel<tf.ResizeNearestNeighborAttrs>("ResizeNearestNeighborGrad", (run, { images, dy }, { alignCorners }) => {
  const size = dy.shape.slice(1, 3);
  if (!isUsable(images, size) || images.dtype !== "float32") return undefined;
  const [rows, columns] = nearestIndices(run, images, size, alignCorners, 0);
  const byRow = scatterAdd(run, dy, rows, dy.shape.with(1, images.shape[1]), 1);
  return scatterAdd(run, byRow, columns, images.shape, 2);
});

defineKernel<tf.CropAndResizeAttrs>("CropAndResize", (run, { image, boxes, boxInd }, attrs) => {
  const { cropSize, method, extrapolationValue } = attrs;
  const [count] = boxes.shape;
  if (!isUsable(image, [count, ...cropSize])) return undefined;
  const y = run.allocate(resultShape(image, cropSize, count));
  const handles = [run.handle(image), run.handle(y), run.handle(boxes), run.handle(boxInd)] as const;
  run.addon.cropAndResize(sizesOf(image, cropSize, count), ...handles, method === "bilinear", extrapolationValue);
  return y;
});

defineKernel("FlipLeftRight", (run, { image }) => reverse(run, image, [2]));

defineKernel<tf.DepthToSpaceAttrs>("DepthToSpace", (run, { x }, { blockSize: side, dataFormat }) => {
  if (dataFormat !== "NHWC") return undefined;
  const [batch, height, width, depth] = x.shape;
  const blocks = run.share(x, [batch * height, width, side, depth / side]);
  return run.share(transpose(run, blocks, [0, 2, 1, 3]) as Info, [
    batch,
    height * side,
    width * side,
    depth / side ** 2,
  ]);
});
