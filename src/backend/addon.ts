/** The C++ addon's functions. Each checks its arguments and throws rather than crash; see src/native/ops. */

/** Names a native buffer. 0 stands for an absent one. */
export type Handle = number;

/** In the order of `Type` in src/native/core/types.h. */
export const TYPE_CODES = {
  float32: 0,
  bfloat16: 1,
  float16: 2,
  float8_e4m3: 3,
  float8_e5m2: 4,
  float8_e8m0: 5,
  int32: 6,
  bool: 7,
  int8: 8,
} as const;

export type ElementType = keyof typeof TYPE_CODES;

/** Batch, input height, width, channels, output height, width, channels, then pairs: window, stride, dilation, pad. */
export type Window = number[];

/** In the order of `Activation` in src/native/isa/layer_table.h, by their names in tf.layers. */
export const ACTIVATION_CODES = { linear: 0, relu: 1, relu6: 2, sigmoid: 3, hardSigmoid: 4, tanh: 5 } as const;

/** The losses and metrics of tf.layers, in the order of `Term` there and of `RowScore` in src/native/ops/scores.cc. */
export const SCORES = [
  "meanSquaredError",
  "meanAbsoluteError",
  "meanAbsolutePercentageError",
  "meanSquaredLogarithmicError",
  "squaredHinge",
  "hinge",
  "logcosh",
  "binaryCrossentropy",
  "poisson",
  "binaryAccuracy",
  "kullbackLeiblerDivergence",
  "categoricalCrossentropy",
  "sparseCategoricalCrossentropy",
  "categoricalHinge",
  "cosineProximity",
  "categoricalAccuracy",
  "sparseCategoricalAccuracy",
] as const;

/** `sizes` is batch, queries, keys, heads, key heads, width, the tokens that k and v have room for, and the window or 0. */
export type AttentionCall = [
  sizes: number[],
  causal: boolean,
  precision: number,
  scale: number,
  packed: number[],
  dropout: number,
  ...seedMaskQKVThenOthers: Handle[],
];

/** `sizes` is steps, batch and units. The rest are as `Recurrence` in src/native/ops/recurrent.cc reads them. */
export type RecurrenceCall = [kind: number, sizes: number[], ...codesThenHandles: number[]];

/** In the order of `Rule` in src/native/ops/stock_optimizers.cc. */
export const UPDATE_RULES = [
  "sgd",
  "momentum",
  "nesterov",
  "rmsProp",
  "centeredRmsProp",
  "adagrad",
  "adadelta",
  "adamax",
] as const;

export interface Addon {
  /** Fastest first, each with the reason why this machine cannot run it, or "". */
  paths(): [name: string, obstacle: string][];
  /** False if the path fails to reproduce a known product, in which case the earlier one stays. */
  selectPath(name: string): boolean;
  setThreads(count: number): void;
  /** The names of the operations of each family, in the order of their codes. */
  operations(): [unary: string[], binary: string[], reduce: string[]];

  /**
   * Makes many calls, given as the bytes of a Float64Array. Each is its function's place among the addon's keys, then
   * its arguments, where an array is its length and then its items. A buffer is its place in `buffers`, which gets
   * those that are left at the end; `allocate` takes the place as a third argument.
   */
  replay(calls: Uint8Array, buffers: Int32Array): void;

  setMemoryLimit(bytes: number): void;
  allocate(type: number, count: number): Handle;
  release(buffer: Handle): void;
  write(buffer: Handle, bytes: ArrayBufferView): void;
  read(buffer: Handle, bytes: ArrayBufferView): void;
  /** InUse, MaxInUse, MaxAllocSize, NumAllocs, NumFrees, TotalSystemAllocs, TotalSystemFrees, Limit. */
  memoryCounters(): number[];
  resetMemoryCounters(accumulated: boolean): void;

  convert(x: Handle, y: Handle): void;
  fill(y: Handle, value: number): void;
  unary(op: number, x: Handle, y: Handle, first: number, second: number): void;
  binary(op: number, y: Handle, shape: number[], a: Handle, aStrides: number[], b: Handle, bStrides: number[]): void;
  select(y: Handle, shape: number[], ...conditionThenElse: (Handle | number[])[]): void;
  scaleShift(y: Handle, shape: number[], ...xMeanFactorOffset: (Handle | number[])[]): void;
  reduce(op: number, x: Handle, y: Handle, outer: number, length: number, inner: number, divisor: number): void;
  argExtreme(x: Handle, y: Handle, rows: number, length: number, largest: boolean): void;
  sumOfSquares(x: Handle): number;

  copy(
    shape: number[],
    x: Handle,
    xStart: number,
    xStrides: number[],
    y: Handle,
    yStart: number,
    yStrides: number[],
  ): void;
  writeTokens(x: Handle, cache: Handle, position: number, batch: number, capacity: number, width: number): void;
  gather(x: Handle, indices: Handle, y: Handle, outer: number, length: number, inner: number): void;
  scatterAdd(x: Handle, indices: Handle, y: Handle, outer: number, length: number, inner: number): void;
  /** As `scatterAdd`, but onto what y holds. */
  scatterAddTo: Addon["scatterAdd"];
  /** Running sums or products along the middle axis, in float32 or int32. */
  accumulate(
    x: Handle,
    y: Handle,
    outer: number,
    length: number,
    inner: number,
    ...isProductExclusiveReverse: boolean[]
  ): void;
  topK(x: Handle, values: Handle, indices: Handle, rows: number, length: number, k: number): void;

  /** `sizes` is the shape of x, then the results' count, height and width. Rows, then columns, have a scale and an offset. */
  resizeBilinear(sizes: number[], x: Handle, y: Handle, ...scalesAndOffsets: number[]): void;
  resizeBilinearGradient(sizes: number[], dx: Handle, dy: Handle, ...scalesAndOffsets: number[]): void;
  cropAndResize(
    sizes: number[],
    x: Handle,
    y: Handle,
    boxes: Handle,
    images: Handle,
    interpolates: boolean,
    outside: number,
  ): void;

  matMul(
    a: Handle,
    b: Handle,
    y: Handle,
    mnk: number[],
    transposeA: boolean,
    transposeB: boolean,
    aBatches: number[],
    bBatches: number[],
    precision: number,
    activation: number,
    bias: Handle,
    scale: number,
    rowScales: Handle,
    columnScales: Handle,
  ): void;
  /** Quantizes each row of a and each column of b to int8 as it packs them. */
  int8MatMul(
    a: Handle,
    b: Handle,
    y: Handle,
    mnk: number[],
    transposeA: boolean,
    transposeB: boolean,
    bias: Handle,
  ): void;
  convolve(
    window: Window,
    x: Handle,
    filter: Handle,
    y: Handle,
    precision: number,
    activation: number,
    bias: Handle,
  ): void;
  convolveFilterGradient(window: Window, x: Handle, dFilter: Handle, dy: Handle, precision: number): void;
  depthwise(window: Window, x: Handle, filter: Handle, y: Handle): void;
  depthwiseInputGradient(window: Window, dx: Handle, filter: Handle, dy: Handle): void;
  depthwiseFilterGradient(window: Window, x: Handle, dFilter: Handle, dy: Handle): void;
  pool(window: Window, x: Handle, y: Handle, average: boolean): void;
  poolGradient(window: Window, x: Handle, dy: Handle, dx: Handle, average: boolean): void;

  /** x, the weight, the mean and the variance; eps and the activation; then the bias, the residual or 0, and y. */
  batchNorm(...handlesAndNumbers: number[]): void;
  /** As `batchNorm` up to the activation; whether it trained; then y, dy, and the gradients of x, weight, bias and residual. */
  batchNormGradient(...handlesAndNumbers: (number | boolean)[]): void;
  activationGradient(activation: number, ...yDyDx: Handle[]): void;
  channelMoments(x: Handle, mean: Handle, variance: Handle): void;
  moveAverage(average: Handle, value: Handle, share: number, factor: number, result: Handle): void;
  dropout(p: number, ...seedXY: Handle[]): void;
  recur(...thenXInitialY: RecurrenceCall): void;
  recurGradient(...thenDyDxDInitial: RecurrenceCall): void;

  attention(...thenY: AttentionCall): void;
  attentionGradient(...thenDyDqDkDv: AttentionCall): void;
  normalize(x: Handle, weight: Handle, centered: boolean, eps: number, bias: Handle, y: Handle): void;
  normalizeGradient(x: Handle, weight: Handle, centered: boolean, eps: number, ...dyDxDWeight: Handle[]): void;
  rotary(shape: number[], inverse: boolean, ...xCosSinY: Handle[]): void;
  swiGluGradient(...gateUpDyDGateDUp: Handle[]): void;
  softmax(x: Handle, y: Handle, width: number): void;
  crossEntropy(logits: Handle, labels: Handle, classes: number, ignoreIndex: number): number;
  crossEntropyGradient(
    logits: Handle,
    labels: Handle,
    classes: number,
    ignoreIndex: number,
    dy: number,
    dx: Handle,
  ): void;
  rowLogSumExp(x: Handle, width: number, y: Handle): void;
  shardCrossEntropyGradient(
    logits: Handle,
    columns: Handle,
    classes: number,
    noColumn: number,
    mass: Handle,
    scale: number,
    dx: Handle,
  ): void;
  /** `sizes` is rows, width and classes. Then x, weight, bias, labels, room for logits, losses, dx, dWeight and dBias. */
  headLoss(sizes: number[], precision: number, ...buffers: Handle[]): void;
  /** After the score's code: the targets, predictions, dy or 0 and result, then the rows, their width, and epsilon. */
  score(code: number, ...handlesThenNumbers: number[]): void;
  /** The parameter, both moments and the gradient, then the fields of `AdamFactors` in their order. */
  adam(...handlesThenFactors: number[]): void;
  updateParameter(
    rule: number,
    rate: number,
    decay: number,
    momentum: number,
    eps: number,
    ...gradientParameterSlots: Handle[]
  ): void;

  /** `grid` is the matrix's rows and columns, then a block's. A negative seed rounds to nearest. Returns amax. */
  quantize(
    grid: number[],
    x: Handle,
    scales: Handle,
    y: Handle,
    scale: number,
    max: number,
    seed: number,
    flushTiny: boolean,
  ): number;
  dequantize(grid: number[], x: Handle, scales: Handle, y: Handle): void;
  blockAmax(grid: number[], x: Handle, amax: Handle): void;
}
