/** Every use of the private API of the TensorFlow.js 4.22 engine. */
import * as tf from "@tensorflow/tfjs";

export type KernelInputs = Record<string, tf.Tensor | undefined> | tf.Tensor[];
export type KernelAttrs = object | undefined;
export type KernelResult = tf.Tensor | tf.Tensor[];
export type KernelRunner = (name: string, inputs: KernelInputs, attrs: KernelAttrs) => KernelResult;
export type GradientThunks = Record<string, () => tf.Tensor>;
export type Gradients = { value: tf.Tensor; grads: (tf.Tensor | undefined)[] };
export type Differentiator = (f: () => tf.Tensor, xs: tf.Tensor[], dy?: tf.Tensor, allowNone?: boolean) => Gradients;

export interface TapeNode {
  kernelName: string;
  inputs: Record<string, tf.Tensor | undefined>;
  outputs: tf.Tensor[];
  saved: tf.Tensor[];
  gradient?: (dys: (tf.Tensor | undefined)[]) => GradientThunks;
}

interface Engine {
  state: {
    activeTape: TapeNode[] | null;
    gradientDepth: number;
    kernelDepth: number;
    scopeStack: { name: string }[];
  };
  runKernel: KernelRunner;
  gradients: Differentiator;
  addTapeNode(...args: unknown[]): void;
  nextTensorId(): number;
  runKernelFunc(call: {
    inputs: Record<string, tf.Tensor>;
    forwardFunc: (backend: unknown, save: (tensors: tf.Tensor[]) => void) => tf.Tensor;
    backwardsFunc: (dy: tf.Tensor, saved: tf.Tensor[]) => GradientThunks;
  }): tf.Tensor;
}

const engine = tf.engine() as unknown as Engine;

export function runKernel<Result extends KernelResult = tf.Tensor>(name: string, inputs: KernelInputs, attrs?: object) {
  return engine.runKernel(name, inputs, attrs) as Result;
}

export function wrapKernelRunner(wrap: (next: KernelRunner) => KernelRunner): void {
  engine.runKernel = wrap(engine.runKernel.bind(engine));
}

export function wrapDifferentiator(wrap: (stock: Differentiator) => Differentiator): void {
  engine.gradients = wrap(engine.gradients.bind(engine));
}

export function onTapeNode(listener: (node: TapeNode) => void): void {
  const add = engine.addTapeNode.bind(engine);
  engine.addTapeNode = (...args) => {
    add(...args);
    const node = engine.state.activeTape?.at(-1);
    if (node) listener(node);
  };
}

export function isRecordingGradients(): boolean {
  return engine.state.gradientDepth > 0 && engine.state.kernelDepth === 0;
}

/** Runs `f` with a tape of its own, whatever is being recorded around it. The caller disposes what the nodes saved. */
export function recordOn<T>(tape: TapeNode[], f: () => T): T {
  const { state } = engine;
  const { activeTape, gradientDepth, kernelDepth } = state;
  Object.assign(state, { activeTape: tape, gradientDepth: 1, kernelDepth: 0 });
  try {
    return f();
  } finally {
    Object.assign(state, { activeTape, gradientDepth, kernelDepth });
  }
}

export function withoutGradients<T>(f: () => T): T {
  engine.state.kernelDepth++;
  try {
    return f();
  } finally {
    engine.state.kernelDepth--;
  }
}

/** The open tidy scopes, outermost first. Each tfjs op opens one named "<op>__op". */
export function openScopes(): readonly { name: string }[] {
  return engine.state.scopeStack;
}

/** Tensors made from now on have a larger id than this. */
export function tensorIdMark(): number {
  return engine.nextTensorId();
}

/** Like `tf.customGrad`, but only the gradients that are needed get computed. */
export function differentiable(
  inputs: Record<string, tf.Tensor>,
  forward: (save: (tensors: tf.Tensor[]) => void) => tf.Tensor,
  backward: (dy: tf.Tensor, saved: tf.Tensor[]) => GradientThunks,
): tf.Tensor {
  // The engine names a node after the open scope and would take the gradient of a kernel by that name.
  return tf.tidy("custom", () =>
    engine.runKernelFunc({ inputs, forwardFunc: (_, save) => forward(save), backwardsFunc: backward }),
  );
}

/** Stops the stock CPU backend from advertising tfjs-node on its first use. */
export function silenceAdvert(backend: tf.KernelBackend): void {
  (backend as unknown as { firstUse: boolean }).firstUse = false;
}
