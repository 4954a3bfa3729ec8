import { createRequire } from "node:module";
import util from "node:util";
import * as tf from "@tensorflow/tfjs";
import { messageOf } from "../support/errors.js";

export const TFJS_NODE_BACKEND = "tensorflow";

/** tfjs-node 4.22 imports cleanly on Node 23 and later, then calls these, which Node has removed. */
export function restoreRemovedUtilities(): void {
  const legacy = util as unknown as Record<string, unknown>;
  legacy.isNullOrUndefined ??= (value: unknown) => value === null || value === undefined;
  legacy.isArray ??= Array.isArray;
}

export function loadTfjsNode(): void {
  if (tf.findBackendFactory(TFJS_NODE_BACKEND)) return;
  process.env.TF_CPP_MIN_LOG_LEVEL ??= "2";
  try {
    createRequire(import.meta.url)("@tensorflow/tfjs-node");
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
