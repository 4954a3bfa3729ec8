/** The mechanism under autocast: each kernel's inputs and outputs are rounded as the policy in force decides. */
import * as tf from "@tensorflow/tfjs";
import { onTapeNode, wrapKernelRunner, type KernelInputs, type KernelResult } from "./engine-hook.js";
import { isHalf, type HalfStorage, type Storage } from "./formats.js";
import { traitsOf, type KernelTraits } from "./kernel-traits.js";
import { Scoped } from "./scoped.js";
import { isNative, markStorage, storageOf, toStorage } from "./storage.js";

export type KernelPrecision = HalfStorage | "float32";

/** Names a kernel's precision, or leaves it to follow its inputs. */
export type PrecisionPolicy = (kernelName: string) => KernelPrecision | undefined;

/** Without a policy, arithmetic is float32 whatever its inputs are stored as. */
export const precisionPolicy = new Scoped<PrecisionPolicy | null>(null);

/** The precision of the kernel that is running, in which native kernels store their results. */
export const runningPrecision = new Scoped<KernelPrecision | null>(null);

type Named = Record<string, tf.Tensor | undefined>;

const isFloat = (tensor: tf.Tensor | undefined): tensor is tf.Tensor => tensor?.dtype === "float32";

/** As in PyTorch, a scalar beside a larger tensor neither widens the result nor gets rounded. */
function decidingInputs(inputs: KernelInputs, keys = Object.keys(inputs)): tf.Tensor[] {
  const [larger, scalars]: tf.Tensor[][] = [[], []];
  for (const key of keys) {
    const input = (inputs as Named)[key];
    if (isFloat(input)) (input.rank > 0 ? larger : scalars).push(input);
  }
  return larger.length > 0 ? larger : scalars;
}

function commonStorage(tensors: tf.Tensor[]): Storage {
  const first = tensors.length > 0 ? storageOf(tensors[0]) : "float32";
  return tensors.every((tensor) => storageOf(tensor) === first) ? first : "float32";
}

function mapOutputs(result: KernelResult, change: (output: tf.Tensor) => tf.Tensor): KernelResult {
  const changeFloat = (output: tf.Tensor) => (isFloat(output) ? change(output) : output);
  return Array.isArray(result) ? result.map(changeFloat) : changeFloat(result);
}

function roundOutputs(result: KernelResult, storage: Storage): KernelResult {
  return mapOutputs(result, (output) => {
    if (storageOf(output) === storage) return output;
    const rounded = toStorage(output, storage);
    output.dispose();
    return rounded;
  });
}

function runLayout(inputs: KernelInputs, listed: KernelPrecision | undefined, run: Run): KernelResult {
  const result = run(inputs);
  if (!isNative()) mapOutputs(result, (output) => markStorage(output, commonStorage(decidingInputs(inputs))));
  return listed ? roundOutputs(result, listed) : result;
}

type Run = (inputs: KernelInputs) => KernelResult;

function runLowered(inputs: KernelInputs, precision: HalfStorage, traits: KernelTraits, run: Run): KernelResult {
  const runRounded = (rounded: KernelInputs) => {
    const result = runningPrecision.with(precision, () => run(rounded));
    return traits.float32Result ? result : roundOutputs(result, precision);
  };
  if (traits.roundsWhilePacking && isNative()) return runRounded(inputs);
  const unrounded = decidingInputs(inputs, traits.rounds).filter((input) => storageOf(input) !== precision);
  if (unrounded.length === 0) return runRounded(inputs);

  const rounded = (Array.isArray(inputs) ? [...inputs] : { ...inputs }) as Named;
  const copies: tf.Tensor[] = [];
  try {
    for (const key of traits.rounds ?? Object.keys(rounded)) {
      const input = rounded[key];
      if (input && unrounded.includes(input)) copies.push((rounded[key] = toStorage(input, precision)));
    }
    return runRounded(rounded);
  } finally {
    for (const copy of copies) copy.dispose();
  }
}

/** Runs a kernel, or the plain tfjs definition that stands in for it, in the precision that the policy gives it. */
export function runInPrecision(name: string, inputs: KernelInputs, run: Run): KernelResult {
  const traits = traitsOf(name);
  if (traits.exempt) return run(inputs);
  const policy = precisionPolicy.value;
  const listed = policy?.(name);
  if (traits.layout) return runLayout(inputs, listed, run);
  const precision = listed ?? (policy ? commonStorage(decidingInputs(inputs, traits.rounds)) : "float32");
  if (isHalf(precision)) return runLowered(inputs, precision, traits, run);
  return runningPrecision.with("float32", () => run(inputs));
}

wrapKernelRunner((next) => (name, inputs, attrs) => {
  if (traitsOf(name).exempt) return next(name, inputs, attrs);
  // Some stock kernels are written in tfjs ops; those must not be rounded one by one.
  return runInPrecision(name, inputs, (given) => precisionPolicy.with(null, () => next(name, given, attrs)));
});

const fixedPolicies: Record<HalfStorage, PrecisionPolicy> = { bfloat16: () => "bfloat16", float16: () => "float16" };

// A node's backward pass runs in its forward op's precision, wherever the gradient is taken.
onTapeNode((node) => {
  const { gradient } = node;
  if (!gradient) return;
  const precision = runningPrecision.value ?? storageOf(node.outputs[0]);
  const policy = isHalf(precision) ? fixedPolicies[precision] : null;
  node.gradient = (dys) => {
    const thunks = { ...precisionPolicy.with(policy, () => gradient(dys)) };
    for (const [key, thunk] of Object.entries(thunks))
      thunks[key] = (...args) => precisionPolicy.with(policy, () => thunk(...args));
    return thunks;
  };
});
