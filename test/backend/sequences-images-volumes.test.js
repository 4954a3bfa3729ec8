// The kernels for sequences, images and volumes, einsum, and the stock optimizers, against the tfjs CPU backend.
import * as tf from "@tensorflow/tfjs";
import fc from "fast-check";
import { autocast, storageOf, toStorage } from "trencadis";
import { expect, test } from "vitest";
import { describePaths, evaluate, expectClose, expectSameAsTfjs, integers, normal, onEngine } from "./helpers.js";

const forAll = (...args) => fc.assert(fc.property(...args), { seed: 7, numRuns: 10 });
const size = (max) => fc.integer({ min: 1, max });
const GRADIENTS = { gradients: true };
const RESIZE_MODES = [
  [false, false],
  [true, false],
  [false, true],
];

/** For a map that is linear around x, <dy, f(x)> = <f'(dy), x>. */
function expectAdjointGradient(f, x) {
  const y = f(x);
  const dy = normal(y.shape, 2);
  expectClose(tf.sum(tf.mul(tf.grad(f)(x, dy), x)), tf.sum(tf.mul(y, dy)), 1e-4);
}

describePaths("einsum", () => {
  const SIZES = { b: 2, h: 3, i: 5, j: 17, k: 4, l: 1 };
  const EQUATIONS = `ij,jk->ik ij,kj->ki ji,jk->ik bhij,bhkj->bhik bihj,bkhj->bhik bhik,bkhj->bihj bij,jhk->bihk
    bij,bij->b ij,ij->ij i,j->ji j,j-> ij,j->i bil,blk->kbi ijk->kj ij->ji ij-> ,ij->ji`;

  test.each(EQUATIONS.split(/\s+/))("%s, with gradients", (equation) => {
    const shapes = equation
      .split("->")[0]
      .split(",")
      .map((term) => [...term].map((letter) => SIZES[letter]));
    const inputs = () => shapes.map((shape, i) => normal(shape, i + 1));
    expectSameAsTfjs((...operands) => tf.einsum(equation, ...operands), inputs, GRADIENTS);
  });

  test("sums over an axis that only one operand has, where the CPU backend throws", () => {
    const reference = (a, b) => tf.outerProduct(tf.sum(a, [1, 2]), tf.sum(b, 1));
    const inputs = () => [normal([5, 17, 1], 1), normal([4, 3], 2)];
    expectSameAsTfjs((a, b) => tf.einsum("ijl,kh->ik", a, b), inputs, { ...GRADIENTS, reference });
  });
});

describePaths("along an axis", () => {
  test("cumsum and cumprod", () => {
    const shapes = fc.constantFrom([7], [3, 37], [5, 4, 19], [3, 2, 1100], [40000, 1]);
    forAll(shapes, fc.nat(), fc.boolean(), fc.boolean(), (shape, pick, exclusive, reverse) => {
      const along = (op, x) => op(x, pick % shape.length, exclusive, reverse);
      expectSameAsTfjs(
        (x) => along(tf.cumsum, x),
        () => [normal(shape)],
        { ...GRADIENTS, tolerance: 0 },
      );
      const others = (x, counts) => [along(tf.cumprod, x), along(tf.cumsum, counts)];
      expectSameAsTfjs(others, () => [normal(shape), integers(shape, 2 ** 24)], { tolerance: 0 });
    });
    expect(
      tf
        .grad((x) => tf.cumsum(x, 0))(tf.ones([3, 2]))
        .arraySync(),
    ).toEqual([
      [3, 3],
      [2, 2],
      [1, 1],
    ]);
  });

  test.each([0, 1, 5, 40, 300])("the top %i, of which equal ones keep their order", (k) => {
    const top = (...xs) => xs.flatMap((x) => Object.values(tf.topk(x, k)));
    const inputs = () => [
      normal([2, 60, 300]),
      tf.sub(integers([3, 300], 9), tf.scalar(4, "int32")),
      toStorage(normal([300]), "bfloat16"),
    ];
    expectSameAsTfjs(top, inputs, { tolerance: 0 });
  });

  test("mirrorPad", () => {
    const axis = size(5).chain((n) => fc.tuple(fc.constant(n + 1), fc.nat(n), fc.nat(n)));
    forAll(fc.array(axis, { minLength: 1, maxLength: 4 }), (axes) => {
      const pad = (x) =>
        ["reflect", "symmetric"].map((mode) =>
          tf.mirrorPad(
            x,
            axes.map(([, ...both]) => both),
            mode,
          ),
        );
      expectSameAsTfjs(pad, () => [normal(axes.map(([length]) => length))], GRADIENTS);
    });
  });

  test("gatherND", () => {
    for (const shape of [[1], [6, 2], [2, 4, 3]]) {
      expectSameAsTfjs(tf.gatherND, () => [normal([3, 4, 5]), integers(shape, 3)], { tolerance: 0 });
    }
    expect(() => tf.gatherND([1, 2], [[2]])).toThrow("Invalid indices: 2 does not index into 2");
  });
});

describePaths("on images", () => {
  const images = fc.tuple(size(2), size(20), size(20), fc.constantFrom(1, 3, 19));

  test.each(["resizeBilinear", "resizeNearestNeighbor"])("%s, with gradients", (name) => {
    forAll(images, fc.tuple(size(30), size(30)), (shape, target) => {
      const resize = (x) => RESIZE_MODES.map((modes) => tf.image[name](x, target, ...modes));
      expectSameAsTfjs(resize, () => [integers(shape, 256)]);
      // The stock gradients need square images (bilinear), or one image of more than one pixel a side (nearest).
      const [, height, width, channels] = shape;
      const suited = name === "resizeBilinear" ? shape.with(2, height) : [1, height + 1, width + 1, channels];
      expectSameAsTfjs(resize, () => [normal(suited)], GRADIENTS);
    });
  });

  test.each(["resizeBilinear", "resizeNearestNeighbor"])("%s has a gradient for a batch of oblong images", (name) => {
    const resize = (given) => tf.image[name](given, [37, 90]);
    expectSameAsTfjs(resize, () => [normal([2, 50, 31, 7])]);
    expectAdjointGradient(resize, normal([2, 50, 31, 7]));
  });

  test("cropAndResize, with boxes that are flipped, stick out, or have no image", () => {
    const boxes = [
      [0, 0, 1, 1],
      [0.9, 0.8, 0.1, 0.3],
      [-0.3, 0.2, 0.7, 1.4],
      [0.25, 0.5, 0.25, 0.75],
      [0, 0, 1, 1],
    ];
    forAll(images, fc.tuple(size(70), size(9)), fc.constantFrom(0, 2.5, -Infinity), (shape, target, outside) => {
      const owners = [0, shape[0] - 1, 0, 0, shape[0]];
      const crop = (x) =>
        ["bilinear", "nearest"].map((method) => tf.image.cropAndResize(x, boxes, owners, target, method, outside));
      expectSameAsTfjs(crop, () => [normal(shape)]);
    });
  });

  test("flipLeftRight and depthToSpace", () => {
    const both = (x) => [tf.image.flipLeftRight(x), tf.depthToSpace(x, 2)];
    expectSameAsTfjs(both, () => [normal([2, 3, 5, 12])], { tolerance: 0 });
  });
});

describePaths("on volumes", () => {
  const triple = (max) => fc.tuple(size(max), size(max), size(max));
  const geometry = [triple(3), triple(3), fc.constantFrom("same", "valid")];

  test("conv3d and its gradients", () => {
    forAll(...geometry, fc.constantFrom(1, 3), (taps, strides, pad, channels) => {
      const inputs = () => [normal([2, 5, 4, 6, channels], 1), normal([...taps, channels, 5], 2)];
      expectSameAsTfjs((x, filter) => tf.conv3d(x, filter, strides, pad), inputs, GRADIENTS);
    });
    const dilated = (x, filter) => tf.conv3d(x, filter, 1, "same", "NDHWC", [2, 1, 2]);
    expectSameAsTfjs(dilated, () => [normal([1, 5, 4, 6, 2], 1), normal([3, 2, 2, 2, 3], 2)]);
    const transposed = (x, filter) => tf.conv3dTranspose(x, filter, [1, 6, 4, 4, 3], 2, "same");
    expectSameAsTfjs(transposed, () => [normal([1, 3, 2, 2, 2], 1), normal([3, 3, 2, 3, 2], 2)]);
  });

  test("pooling and its gradients, with equal maxima", () => {
    forAll(...geometry, (taps, strides, pad) => {
      const inputs = () => [integers([2, 5, 4, 6, 3], 4).toFloat()];
      const maxPool = (x) => tf.maxPool3d(x, taps, strides, pad);
      // The stock gradient mistakes the window's height for its width.
      expectSameAsTfjs(maxPool, inputs, { gradients: taps[1] === taps[2] });
      expectAdjointGradient(maxPool, normal([2, 5, 4, 6, 3]));
      expectSameAsTfjs((x) => tf.avgPool3d(x, taps, strides, pad), inputs, { gradients: pad === "valid" });
    });
  });
});

test("under autocast these kernels round as the emulation on the CPU backend does", () => {
  const all = (x, filter) =>
    autocast({}, () => {
      const volume = tf.conv3d(x, filter, 1, "same");
      const images = tf.reshape(volume, [3, 4, 5, 2]);
      const results = [
        tf.maxPool3d(volume, 2, 1, "valid"),
        tf.einsum("bhwc,bhvc->bwv", images, images),
        tf.image.resizeBilinear(images, [7, 3]),
        tf.image.cropAndResize(images, [[0.1, 0.2, 0.9, 0.7]], [1], [3, 3]),
        tf.mirrorPad(
          images,
          [
            [0, 0],
            [1, 1],
            [2, 2],
            [0, 0],
          ],
          "reflect",
        ),
        tf.cumsum(images, 1),
        tf.topk(images, 1).values,
      ];
      return [...results, tf.tensor(results.map((y) => storageOf(y) === "bfloat16"))];
    });
  expectSameAsTfjs(all, () => [normal([1, 3, 4, 5, 2], 1), normal([2, 2, 2, 2, 2], 2)], { tolerance: 2 ** -7 });
});

test.each([
  ["sgd", 0.1],
  ["momentum", 0.1, 0.9],
  ["momentum", 0.1, 0.9, true],
  ["rmsprop", 0.01, 0.8, 0.5],
  ["rmsprop", 0.01, 0.8, 0.5, 1e-9, true],
  ["adagrad", 0.1],
  ["adadelta", 0.5, 0.9, 1e-4],
  ["adamax", 0.01, 0.8, 0.9, 1e-7, 0.1],
])("tf.train.%s(%f, ...) takes the steps that it does in tfjs, and leaves copies alone", (name, ...settings) => {
  const train = () =>
    evaluate(
      (start) => {
        const [optimizer, weights, frozen] = [tf.train[name](...settings), tf.variable(start), tf.variable(start)];
        const copies = [1, 2, 3, 4].map((step) => {
          const gradient = tf.add(normal(start.shape, step, 0.2), step % 2 ? 1 : -1);
          optimizer.applyGradients([
            { name: frozen.name, tensor: null },
            { name: weights.name, tensor: gradient },
          ]);
          return step % 2 ? tf.mul(weights, 1) : tf.clone(weights);
        });
        return [...copies, tf.clone(frozen), tf.scalar(optimizer.iterations)];
      },
      () => [normal([3, 1037], 9)],
    );
  const expected = onEngine("tfjs", train);
  train().forEach((actual, i) => expectClose(actual, expected[i], 1e-6));
});
