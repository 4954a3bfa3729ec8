import { createRequire } from "node:module";
import util from "node:util";
import { runningFile } from "#native-build";
import * as tf from "@tensorflow/tfjs";
import { messageOf } from "../support/errors.js";
import { ignoreNextBackendSwitch, onBackendRegistered } from "./engine-hook.js";
import { isNative } from "./storage.js";

export const TFJS_NODE_BACKEND = "tensorflow";

/** tfjs-node 4.22 imports cleanly on Node 23 and later, then calls these, which Node has removed. */
export function restoreRemovedUtilities(): void {
  const legacy = util as unknown as Record<string, unknown>;
  legacy.isNullOrUndefined ??= (value: unknown) => value === null || value === undefined;
  legacy.isArray ??= Array.isArray;
}

const require = createRequire(runningFile());

interface NodeBackend extends tf.KernelBackend {
  isUsingGpuDevice: boolean;
  tensorMap: { has(dataId: object): boolean };
}

type Method = (...args: unknown[]) => unknown;

/** The methods of tfjs-node's backend that `tf.node` calls: images, summaries and saved models. */
const SERVES_TF_NODE = /^(decode|encode)|Summary|^summaryWriter$|^runSavedModel$/;

/** tfjs-node labels tensors of bytes and of 64-bit integers as int32, and only it can cast them to that. */
function withTrueIntegers(result: unknown): unknown {
  if (Array.isArray(result)) return result.map(withTrueIntegers);
  if (!(result instanceof tf.Tensor) || result.dtype !== "int32") return result;
  const integers = tf.cast(result, "int32");
  result.dispose();
  return integers;
}

/** Runs `method` with tfjs-node active, on copies of any tensors that another engine holds. */
function onTfjsNode(backend: NodeBackend, method: Method, finish: (result: unknown) => unknown): Method {
  return (...args) => {
    const active = tf.getBackend();
    if (active === TFJS_NODE_BACKEND) return method.apply(backend, args);
    const copies: tf.Tensor[] = [];
    const local = (value: unknown): unknown => {
      if (Array.isArray(value)) return value.map(local);
      if (!(value instanceof tf.Tensor) || backend.tensorMap.has(value.dataId)) return value;
      copies.push(tf.tensor(value.dataSync(), value.shape, value.dtype));
      return copies.at(-1);
    };
    // The promise only wraps a switch that has already happened.
    void tf.setBackend(TFJS_NODE_BACKEND);
    try {
      return finish(method.apply(backend, args.map(local)));
    } finally {
      tf.dispose(copies);
      void tf.setBackend(active);
    }
  };
}

/** `tf.node.*` refuses to run unless tfjs-node is the active backend. Now it borrows the backend for each call. */
function freeTfNode(): NodeBackend | undefined {
  const backend = tf.findBackend(TFJS_NODE_BACKEND) as NodeBackend | null;
  if (!backend) return undefined;
  for (const [file, module] of Object.entries(require.cache)) {
    if (file.endsWith("nodejs_kernel_backend.js") && module) module.exports.ensureTensorflowBackend = () => {};
  }
  for (const [name, method] of Object.entries<Method>(Object.getPrototypeOf(backend))) {
    // An encoded file is labelled int32 too, but holds a string.
    const finish = name.startsWith("encode") ? (file: unknown) => file : withTrueIntegers;
    if (SERVES_TF_NODE.test(name)) Object.assign(backend, { [name]: onTfjsNode(backend, method, finish) });
  }
  return backend;
}

freeTfNode();
onBackendRegistered(TFJS_NODE_BACKEND, () => {
  const backend = freeTfNode();
  // Importing tfjs-node makes it active, which would slow training down in silence. A GPU is another matter.
  if (isNative() && !backend?.isUsingGpuDevice) ignoreNextBackendSwitch();
});

export function loadTfjsNode(): void {
  if (tf.findBackendFactory(TFJS_NODE_BACKEND)) return;
  process.env.TF_CPP_MIN_LOG_LEVEL ??= "2";
  try {
    require("@tensorflow/tfjs-node");
  } catch (error) {
    const message = messageOf(error);
    const fix = 'Run "npm install @tensorflow/tfjs-node@4.22.0" where its download can be reached';
    if (message.includes("Cannot find module '@tensorflow/tfjs-node'")) throw new Error(`it is not installed. ${fix}`);
    const cause = message.includes("can not be found") ? "its binding is missing" : message.split("\n")[0];
    throw new Error(`${cause}. ${fix}`);
  }
  if (!tf.findBackendFactory(TFJS_NODE_BACKEND)) {
    throw new Error('it uses another copy of @tensorflow/tfjs. Install version 4.22.0 of both and run "npm dedupe"');
  }
}
