/** Runs a step once, and works out whether its native calls alone would do the same again. */
import * as tf from "@tensorflow/tfjs";
import type { Handle } from "../addon.js";
import { tensorIdMark } from "../engine-hook.js";
import { whileRecording } from "../fresh.js";
import { elementTypeOf, type NativeBackend } from "../native-backend.js";
import { observeKernels } from "../observe.js";
import { Replay, type Binding, type Results, type Slot } from "../replay.js";
import { Recorder } from "./recorder.js";
import { isReplacedKernel } from "./trust.js";

export interface Recorded {
  results: Results;
  replay?: Replay;
  /** Why there is no replay. */
  obstacle?: string;
}

/** What the step touched, beside its native calls. */
interface Trail {
  /** The data from before the step that it read, by id. */
  older: Map<object, Omit<Slot, "shape">>;
  changedInPlace: Set<Handle>;
  /** The tensors from before the step that kernels got. */
  olderTensors: Set<tf.Tensor>;
  kernels: Set<string>;
}

function follow(backend: NativeBackend, recorder: Recorder, step: () => Results): [Results, Trail] {
  const trail: Trail = { older: new Map(), changedInPlace: new Set(), olderTensors: new Set(), kernels: new Set() };
  const mark = tensorIdMark();
  const stopObserving = observeKernels(({ name, inputs }) => {
    trail.kernels.add(name);
    for (const input of inputs) if (input.id < mark) trail.olderTensors.add(input);
  });
  const { random } = Math;
  Math.random = () => (recorder.noteRandomNumber(), random());
  const standIn = {
    addon: recorder.addon,
    onUse(tensor: tf.TensorInfo, handle: Handle) {
      if (!recorder.inUse.has(handle)) trail.older.set(tensor.dataId, { handle, type: elementTypeOf(tensor) });
    },
    onChangeInPlace(handle: Handle) {
      recorder.noteChangeInPlace(handle);
      if (!recorder.inUse.has(handle)) trail.changedInPlace.add(handle);
    },
  };
  const computed = () => {
    const results = tf.tidy(() => step() as tf.Tensor[]);
    // Under `compile`, a result's kernels wait until something asks for its data.
    for (const result of results) backend.handleOf(result);
    return results;
  };
  try {
    return [backend.through(standIn, () => whileRecording(recorder, computed)), trail];
  } finally {
    Math.random = random;
    stopObserving();
    for (const handle of recorder.abandoned) backend.addon.release(handle);
  }
}

type VariableState = { variable: tf.Variable; dataId: object; handle: Handle };

/** Where each older buffer will be found next time. Tensors that shared their data must share it then too. */
function bindingsOf(trail: Trail, inputs: tf.Tensor[], variables: VariableState[]): Binding[] {
  const bindings: Binding[] = [];
  const bind = (dataId: object, holder: Binding["holder"]) => {
    const slot = trail.older.get(dataId);
    if (slot) bindings.push({ ...slot, holder, isChangedInPlace: trail.changedInPlace.has(slot.handle) });
  };
  inputs.forEach((input, index) => bind(input.dataId, index));
  for (const { variable, dataId } of variables) bind(dataId, variable);
  for (const tensor of trail.olderTensors) {
    if (!(tensor instanceof tf.Variable) && !inputs.includes(tensor)) bind(tensor.dataId, { dataId: tensor.dataId });
  }
  const bound = new Set(bindings.map(({ handle }) => handle));
  for (const [dataId, { handle }] of trail.older) if (!bound.has(handle)) bind(dataId, { dataId });
  return bindings;
}

export function record(backend: NativeBackend, inputs: tf.Tensor[], step: () => Results, position: number): Recorded {
  const variables = Object.values(tf.engine().registeredVariables).map((variable) => ({
    variable,
    dataId: variable.dataId,
    handle: backend.residentHandleOf(variable),
  }));
  const slotOf = (x: tf.Tensor): Slot => ({ handle: backend.handleOf(x), shape: x.shape, type: elementTypeOf(x) });
  const given = inputs.map(slotOf);
  const recorder = new Recorder(backend.addon);
  const [results, trail] = follow(backend, recorder, step);

  const assigned = variables.filter(({ variable, dataId }) => !variable.isDisposed && variable.dataId !== dataId);
  const made = results.map((result) => result && slotOf(result));
  const assignments = assigned.map(({ variable }) => ({ variable, slot: slotOf(variable) }));
  const left = new Set([...made, ...assignments.map(({ slot }) => slot)].flatMap((slot) => slot?.handle ?? []));
  if (left.size !== recorder.inUse.size || [...left].some((handle) => !recorder.inUse.has(handle))) {
    recorder.decline("it keeps tensors from one step to the next, other than in variables");
  }
  if ([...recorder.abandoned].some((handle) => !assigned.some((each) => each.handle === handle))) {
    recorder.decline("it disposes of an older tensor");
  }
  const replaced = [...trail.kernels].find(isReplacedKernel);
  if (replaced) recorder.decline(`the kernel or the gradient of ${replaced} has been replaced`);
  if (recorder.obstacle) return { results, obstacle: recorder.obstacle };

  const bindings = bindingsOf(trail, inputs, variables);
  const plan = { position, inputs: given, bindings, results: made, assignments, kernels: [...trail.kernels] };
  return { results, replay: new Replay(backend, recorder, plan) };
}
