/** Every use of the private API of the TensorFlow.js 4.22 engine. */
import * as tf from "@tensorflow/tfjs";
import { DataSlots } from "./data-slots.js";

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

interface Scope {
  name: string;
  id: number;
  track: tf.Tensor[];
}

interface Engine {
  state: {
    activeTape: TapeNode[] | null;
    gradientDepth: number;
    kernelDepth: number;
    scopeStack: Scope[];
    activeScope: Scope | null;
    profiling: boolean;
    tensorInfo: DataSlots<unknown>;
  };
  runKernel: KernelRunner;
  gradients: Differentiator;
  clone(x: tf.Tensor): tf.Tensor;
  registerBackend(name: string, ...rest: unknown[]): boolean;
  setBackend(name: string): Promise<boolean>;
  addTapeNode(...args: unknown[]): void;
  nextTensorId(): number;
  endScope(result: unknown): void;
  track(tensor: tf.Tensor): void;
  readSync(dataId: object): unknown;
  read(dataId: object): unknown;
  runKernelFunc(call: {
    inputs: Record<string, tf.Tensor>;
    forwardFunc: (backend: unknown, save: (tensors: tf.Tensor[]) => void) => tf.Tensor;
    backwardsFunc: (dy: tf.Tensor, saved: tf.Tensor[]) => GradientThunks;
    /** Ours: the backward function reads nothing but what the forward one saved. */
    readsOnlySaved?: boolean;
  }): tf.Tensor;
}

const engine = tf.engine() as unknown as Engine;

// The next three do what the engine does, with less bookkeeping. Decoding a token runs some 700 tiny kernels.
engine.state.tensorInfo = new DataSlots("info", engine.state.tensorInfo as unknown as WeakMap<object, unknown>);

const stockEndScope = engine.endScope.bind(engine);
engine.endScope = (result) => {
  const { state } = engine;
  const isTensor = result instanceof tf.Tensor;
  // The stock one would search a typed array for tensors, element by element.
  if (!isTensor && typeof result === "object" && !ArrayBuffer.isView(result)) return stockEndScope(result);
  const scope = state.activeScope as Scope;
  for (const tensor of scope.track) if (tensor !== result && !tensor.kept) tensor.dispose();
  state.scopeStack.pop();
  state.activeScope = state.scopeStack.at(-1) ?? null;
  if (isTensor && !result.kept && result.scopeId === scope.id) engine.track(result);
};

const stockRunKernel = engine.runKernel.bind(engine);
engine.runKernel = (name, inputs, attrs) => {
  const { state } = engine;
  const kernel = isRecordingGradients() || isProfiled() ? undefined : tf.getKernel(name, tf.getBackend());
  if (!kernel) return stockRunKernel(name, inputs, attrs);
  state.kernelDepth++;
  try {
    const call = { inputs: inputs as tf.NamedTensorInfoMap, attrs: attrs as tf.NamedAttrMap, backend: tf.backend() };
    const result = kernel.kernelFunc(call);
    return Array.isArray(result) ? result.map(asTensor) : asTensor(result);
  } finally {
    state.kernelDepth--;
  }
};

// The engine saves a tensor for the backward pass by a kernel and a tape node, which only a second gradient needs.
const stockClone = engine.clone.bind(engine);
engine.clone = (x) => (isRecordingHigherOrder() || isProfiled() ? stockClone(x) : retain(x));

// A function of tf.customGrad may close over tensors in place of saving them. That works in tfjs, whose tape keeps
// nearly everything to the end of the pass. Ours frees early, so such a node keeps whatever it could have closed over.
const stockRunKernelFunc = engine.runKernelFunc.bind(engine);
engine.runKernelFunc = (call) => {
  const result = stockRunKernelFunc(call);
  if ("kernelName" in call || call.readsOnlySaved || !isRecordingGradients()) return result;
  const node = engine.state.activeTape?.at(-1) as TapeNode;
  // The ops of tfjs itself close over nothing but their inputs.
  const others = node.kernelName.endsWith("__op") ? [] : [result, ...liveIntermediates()];
  node.saved = [...node.saved, ...[...Object.values(call.inputs), ...others].map(retain)];
  return result;
};

/** The tensors that the open scopes hold and that were made since the tape was begun. */
function liveIntermediates(): tf.Tensor[] {
  const { activeTape, scopeStack } = engine.state;
  const mark = recordings.get(activeTape ?? [])?.mark ?? 0;
  const isLive = (x: tf.Tensor) => x.id > mark && !x.isDisposed && x.constructor !== DeferredTensor;
  return scopeStack.flatMap(({ track }) => track.filter(isLive));
}

/** Whether the engine takes note of each kernel, in a profile or for its own checks. */
export function isProfiled(): boolean {
  return engine.state.profiling || tf.env().getBool("DEBUG") || tf.env().getBool("IS_TEST");
}

function asTensor(info: tf.TensorInfo): tf.Tensor {
  return "rankType" in info ? (info as tf.Tensor) : tf.engine().makeTensorFromTensorInfo(info);
}

export function keepEntriesIn(backend: { data: object }, entries: DataSlots<unknown>): void {
  (backend.data as { data: unknown }).data = entries;
}

export function runKernel<Result extends KernelResult = tf.Tensor>(name: string, inputs: KernelInputs, attrs?: object) {
  return engine.runKernel(name, inputs, attrs) as Result;
}

type KernelWrapper = (next: KernelRunner) => KernelRunner;

let runner: KernelRunner = engine.runKernel.bind(engine);
let outermost: KernelWrapper = (next) => next;

export function wrapKernelRunner(wrap: KernelWrapper): void {
  runner = wrap(runner);
  engine.runKernel = outermost(runner);
}

/** For the one wrapper that decides when kernels run. It stays outside those that come later. */
export function scheduleKernels(wrap: KernelWrapper): void {
  outermost = wrap;
  engine.runKernel = outermost(runner);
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

/** Whether the gradient that is being recorded will itself be differentiated. */
export function isRecordingHigherOrder(): boolean {
  return engine.state.gradientDepth > 1;
}

/** A tape that is being written. `dependents` has the ids that depend on its sources, as of `scanned` nodes. */
interface Recording {
  mark: number;
  knowsSources: boolean;
  dependents: Set<number>;
  scanned: number;
}

const recordings = new WeakMap<TapeNode[], Recording>();
let finishRecording: ((result: unknown, mark: number) => void) | undefined;

/** `finish` may still add to a tape whose function has returned. It gets the result, and the id mark of the start. */
export function beforeTapeCloses(finish: (result: unknown, mark: number) => void): void {
  finishRecording = finish;
}

/**
 * Runs `f` with a tape of its own, whatever is being recorded around it. The caller disposes what the nodes saved.
 * `sources` are the tensors whose gradients will be asked for; without them, any older tensor may be.
 */
export function recordOn<T>(tape: TapeNode[], f: () => T, sources?: tf.Tensor[]): T {
  const mark = tensorIdMark();
  recordings.set(tape, { mark, knowsSources: !!sources, dependents: new Set(sources?.map((x) => x.id)), scanned: 0 });
  const { state } = engine;
  const { activeTape, gradientDepth, kernelDepth } = state;
  Object.assign(state, { activeTape: tape, gradientDepth: 1, kernelDepth: 0 });
  try {
    const result = f();
    finishRecording?.(result, mark);
    return result;
  } finally {
    recordings.delete(tape);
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
    engine.runKernelFunc({
      inputs,
      forwardFunc: (_, save) => forward(save),
      backwardsFunc: backward,
      readsOnlySaved: true,
    }),
  );
}

/** Stops the stock CPU backend from advertising tfjs-node on its first use. */
export function silenceAdvert(backend: tf.KernelBackend): void {
  (backend as unknown as { firstUse: boolean }).firstUse = false;
}

/**
 * Whether a gradient of `output` goes on through its node. As in tfjs it passes through integers, such as those of a
 * cast. It ends at an op like `greater`, for which tfjs has none and would throw.
 */
export function isReached(node: TapeNode, output: tf.Tensor): boolean {
  return node.gradient !== undefined || output.dtype === "float32" || output.dtype === "complex64";
}

/** Whether the tape that is being written may be asked for a gradient that passes through `tensor`. */
export function carriesGradient(tensor: tf.Tensor): boolean {
  if (!isRecordingGradients() || tensor.dtype !== "float32") return false;
  const tape = engine.state.activeTape ?? [];
  const recording = recordings.get(tape);
  if (!recording) return true;
  const { mark, knowsSources, dependents } = recording;
  const depends = (x?: tf.Tensor) =>
    !!x && (dependents.has(x.id) || (!knowsSources && x.dtype === "float32" && x.id < mark));
  for (; recording.scanned < tape.length; recording.scanned++) {
    const node = tape[recording.scanned];
    if (!Object.values(node.inputs).some(depends)) continue;
    for (const output of node.outputs) if (isReached(node, output)) dependents.add(output.id);
  }
  return depends(tensor);
}

/** Where a kernel was called: the tape that it belongs on, and the tidy scopes that were open. */
export interface CallSite {
  tape: TapeNode[] | null;
  scopes: Scope[];
}

export function callSite(): CallSite {
  const { activeTape, scopeStack } = engine.state;
  return { tape: isRecordingGradients() ? activeTape : null, scopes: scopeStack.slice() };
}

/** How many gradients are being taken around this call, or undefined inside a kernel or a custom gradient. */
export function gradientOrder(): number | undefined {
  return engine.state.kernelDepth === 0 ? engine.state.gradientDepth : undefined;
}

/**
 * Runs `f` as if at an earlier call site, and keeps its result. `standsFor` names, given that result, the tensors
 * that the tape must show in place of those that `f` worked on.
 */
export function runAt(site: CallSite, f: () => tf.Tensor, standsFor: (y: tf.Tensor) => Map<tf.Tensor, tf.Tensor>) {
  const { state } = engine;
  const { activeTape, gradientDepth, kernelDepth, scopeStack, activeScope } = state;
  const tape = site.tape && recordings.has(site.tape) ? site.tape : null;
  const start = tape?.length ?? 0;
  Object.assign(state, { activeTape: tape, gradientDepth: tape ? 1 : 0, kernelDepth: 0, scopeStack: [...site.scopes] });
  try {
    const y = tf.tidy(() => tf.keep(f()));
    const names = standsFor(y);
    const rename = (x: tf.Tensor) => names.get(x) ?? x;
    for (const node of tape?.slice(start) ?? []) {
      node.inputs = Object.fromEntries(Object.entries(node.inputs).map(([key, x]) => [key, x && rename(x)]));
      node.outputs = node.outputs.map(rename);
    }
    return y;
  } finally {
    Object.assign(state, { activeTape, gradientDepth, kernelDepth, scopeStack, activeScope });
  }
}

/** Another handle on a tensor's data as it is now. No tape sees it and no tidy frees it. */
export function retain(x: tf.Tensor): tf.Tensor {
  return tf.keep(alias(x, x.shape));
}

/** As `retain`, under any shape, and in the open tidy scope. */
export function alias(x: tf.Tensor, shape: number[]): tf.Tensor {
  const handle = new tf.Tensor(shape, x.dtype, x.dataId, tensorIdMark());
  tf.engine().incRef(handle, tf.backend());
  return handle;
}

/** A tensor whose data is asked for only when something needs it. It belongs to the open tidy scope, like any other. */
export class DeferredTensor extends tf.Tensor {
  constructor(
    shape: number[],
    dtype: tf.DataType,
    readonly source: { dataId(): object; release(): void },
  ) {
    super(shape, dtype, source, tensorIdMark());
    engine.track(this);
  }

  override dispose(): void {
    if (this.isDisposed) return;
    this.kerasMask?.dispose();
    this.isDisposedInternal = true;
    this.source.release();
  }
}

Object.defineProperty(DeferredTensor.prototype, "dataId", {
  get(this: DeferredTensor) {
    return this.source.dataId();
  },
  set() {},
});

/** Wraps each call of a function with a custom gradient. `scope` names the tfjs op that it belongs to, if any. */
export function wrapCustomGradients(wrap: (scope: string, inputs: tf.Tensor[], run: () => tf.Tensor) => tf.Tensor) {
  const next = engine.runKernelFunc.bind(engine);
  engine.runKernelFunc = (call) =>
    "kernelName" in call
      ? next(call)
      : wrap(engine.state.activeScope?.name ?? "", Object.values(call.inputs), () => next(call));
}

/** Calls back whenever JavaScript asks for a tensor's values. */
export function onValuesRead(listener: () => void): void {
  for (const method of ["readSync", "read"] as const) {
    const next = engine[method].bind(engine);
    engine[method] = (dataId) => (listener(), next(dataId));
  }
}

/** Calls back once a backend has been registered under `name`. */
export function onBackendRegistered(name: string, listener: () => void): void {
  const register = engine.registerBackend.bind(engine);
  engine.registerBackend = (given, ...rest) => {
    const isNew = register(given, ...rest);
    if (isNew && given === name) listener();
    return isNew;
  };
}

/** The next `tf.setBackend` reports success and changes nothing. */
export function ignoreNextBackendSwitch(): void {
  const { setBackend } = engine;
  engine.setBackend = async () => {
    engine.setBackend = setBackend;
    return true;
  };
}
