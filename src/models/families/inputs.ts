/** What models take, and the checks that give a mistake in it a clear message. */
import * as tf from "@tensorflow/tfjs";
import { hostOp } from "../../nn/host-op.js";
import { UsageError } from "../../support/errors.js";
import { suggest } from "../../support/options.js";

export interface TextInputs {
  /** int32 [batch, tokens], as are the others. */
  inputIds: tf.Tensor;
  /** 1 for a token and 0 for padding. */
  attentionMask?: tf.Tensor;
  /** Which text of a pair each token belongs to. */
  tokenTypeIds?: tf.Tensor;
}

export interface ImageInputs {
  /** float32 [batch, height, width, channels], normalized. */
  pixelValues: tf.Tensor;
}

export type ModelInputs = Partial<TextInputs & ImageInputs>;

const describe = (value: unknown) =>
  value instanceof tf.Tensor ? `${value.dtype} [${value.shape}]` : "something that is not a tensor";

function checkNames(owner: string, inputs: ModelInputs, names: string[]): void {
  for (const [name, value] of Object.entries(inputs ?? {})) {
    if (value === undefined || names.includes(name)) continue;
    throw new UsageError(`${owner} takes no input "${name}". ${suggest(name, names)}`);
  }
}

/** Checks the inputs of a text model. A tensor alone is taken as the ids. */
export function textInputs(owner: string, given: ModelInputs | tf.Tensor): TextInputs {
  const inputs = given instanceof tf.Tensor || Array.isArray(given) ? { inputIds: given as tf.Tensor } : given;
  checkNames(owner, inputs, ["inputIds", "attentionMask", "tokenTypeIds"]);
  const ids = inputs?.inputIds;
  if (!(ids instanceof tf.Tensor) || ids.rank !== 2 || ids.dtype !== "int32" || ids.size === 0) {
    throw new UsageError(`${owner} takes int32 ids shaped [batch, tokens], but got ${describe(ids)}.`);
  }
  for (const [name, value] of Object.entries(inputs)) {
    if (value === undefined || describe(value) === describe(ids)) continue;
    throw new UsageError(`${owner}: ${name} must be ${describe(ids)}, as inputIds is, but got ${describe(value)}.`);
  }
  return inputs as TextInputs;
}

/** Checks the inputs of an image model, and gives the pixels. A tensor alone is taken as the pixels. */
export function imageInput(owner: string, given: ModelInputs | tf.Tensor, channels: number): tf.Tensor4D {
  const inputs = given instanceof tf.Tensor || Array.isArray(given) ? { pixelValues: given as tf.Tensor } : given;
  checkNames(owner, inputs, ["pixelValues"]);
  const pixels = inputs?.pixelValues;
  if (pixels instanceof tf.Tensor && pixels.dtype === "float32" && pixels.rank === 4 && pixels.shape[3] === channels) {
    return pixels as tf.Tensor4D;
  }
  throw new UsageError(
    `${owner} takes float32 pixelValues shaped [batch, height, width, ${channels}], with the channels last, but got ${describe(pixels)}.`,
  );
}

/** For a model with a table of positions, past whose end it cannot read. */
export function checkLength(owner: string, tokens: number, longest: number): void {
  if (tokens <= longest) return;
  throw new UsageError(`${owner} got ${tokens} tokens, but has positions for only ${longest}. Use shorter texts.`);
}

/** The positions of `ids`, as [1, tokens]. */
export function positionIds(ids: tf.Tensor, start = 0): tf.Tensor {
  const positions = Int32Array.from({ length: ids.shape[1] as number }, (_, index) => start + index);
  return hostOp("Positions", { ids }, { start }, () => tf.tensor2d(positions, [1, positions.length], "int32"));
}

/** Positions that count only real tokens, from `pad + 1`. Padding has the position `pad`. */
export function positionIdsAfterPadding(ids: tf.Tensor, pad: number): tf.Tensor {
  return hostOp("PositionsAfterPadding", { ids }, { pad }, () => {
    let position = pad;
    const positions = Int32Array.from(ids.dataSync(), (id, index) => {
      if (index % (ids.shape[1] as number) === 0) position = pad;
      return id === pad ? pad : ++position;
    });
    return tf.tensor(positions, ids.shape, "int32");
  });
}

/** Checks the inputs of a decoder. */
export function decoderInputs(owner: string, given: ModelInputs | tf.Tensor, hasCache: boolean): TextInputs {
  const inputs = textInputs(owner, given);
  if (inputs.tokenTypeIds) throw new UsageError(`${owner} takes no tokenTypeIds. Remove them.`);
  if (inputs.attentionMask && hasCache) throw new UsageError(`${owner} takes an attentionMask or a cache, not both.`);
  return inputs;
}
