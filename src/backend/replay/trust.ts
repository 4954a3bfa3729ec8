/**
 * A replay runs no JavaScript, so a step may be replayed only if all its code is known to do nothing but call kernels,
 * as its inputs and fields decide. That is true of what tf.layers ships and of our own modules. Users vouch for theirs.
 */
import * as tf from "@tensorflow/tfjs";
import { UsageError } from "../../support/errors.js";
import { NATIVE_BACKEND } from "../storage.js";

/** The methods through which a layer, a module, an activation or a regularizer runs. */
const ENTRY_METHODS = ["call", "apply", "forward"];

/** By prototype, the entry methods that each class had when it was trusted. */
const trustedClasses = new WeakMap<object, unknown[]>();
/** Each function with what it closes over. */
const trustedFunctions = new WeakMap<object, unknown[]>();

const entryMethodsOf = (prototype: object): unknown[] => ENTRY_METHODS.map((name) => Reflect.get(prototype, name));

/**
 * Vouches for classes of layers, modules, activations or regularizers, or for loss and metric functions: what they do
 * depends only on their inputs, variables and public fields, and their JavaScript need not run at every step.
 * Subclasses are not included.
 */
export function allowReplay(...subjects: object[]): void {
  for (const subject of subjects) {
    if (typeof subject !== "function") throw new UsageError("allowReplay needs classes or functions, not instances.");
    trustedFunctions.set(subject, []);
    if (subject.prototype) trustedClasses.set(subject.prototype, entryMethodsOf(subject.prototype));
  }
}

/** Trusts a closure as far as what it closes over is trusted. Those objects are watched like fields. */
export function allowReplayThrough(closure: object, closesOver: unknown[]): void {
  trustedFunctions.set(closure, closesOver);
}

const knownObstacles = new WeakMap<object, string>();

/** Gives `explain` better words for a closure that is not trusted, such as "is changed by fp8". */
export const describeObstacle = (closure: object, words: string): void => void knownObstacles.set(closure, words);

export const obstacleIn = (closure: object): string =>
  knownObstacles.get(closure) ?? "is a function that may have state in JavaScript";

export const closedOverBy = (closure: object): unknown[] | undefined => trustedFunctions.get(closure);

export function isTrustedClass(prototype: object): boolean {
  const methods = trustedClasses.get(prototype);
  return methods !== undefined && ENTRY_METHODS.every((name, i) => Reflect.get(prototype, name) === methods[i]);
}

/** tf.layers registers its classes as it loads, before a user's class can extend one. This is the last of them. */
const LAST_STOCK_CLASS = "RandomWidth";

function stockClasses(): object[] {
  const registered = Object.entries(tf.serialization.SerializationMap.getMap().classNameMap);
  const stock = registered.slice(0, registered.findIndex(([name]) => name === LAST_STOCK_CLASS) + 1);
  // A user's class may have taken a stock name. Node's build of tfjs is written without the `class` keyword.
  const usesKeyword = (type: object) => String(type).startsWith("class");
  return stock.map(([, [type]]) => type).filter((type) => usesKeyword(type) === usesKeyword(tf.layers.Layer));
}

const builtInKernels = new Map<string, unknown>();
const builtInGradients = new Map<string, unknown>();

/** Trusts tfjs as it is now, which is once our own changes to it have been made. */
export function trustStockCode(): void {
  const scores = [...Object.values(tf.losses), ...Object.values(tf.metrics)];
  allowReplay(...stockClasses(), tf.LayerVariable, ...scores.filter((each) => typeof each === "function"));
  for (const { kernelName } of tf.getKernelsForBackend("cpu"))
    builtInGradients.set(kernelName, tf.getGradient(kernelName));
  for (const kernel of tf.getKernelsForBackend(NATIVE_BACKEND)) builtInKernels.set(kernel.kernelName, kernel);
}

export function isReplacedKernel(name: string): boolean {
  const isOtherGradient = builtInGradients.has(name) && tf.getGradient(name) !== builtInGradients.get(name);
  return (
    isOtherGradient || (builtInKernels.size > 0 && tf.getKernel(name, NATIVE_BACKEND) !== builtInKernels.get(name))
  );
}
