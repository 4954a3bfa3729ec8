/** The runtimes that `bench/peers/setup.sh onnx` installs. With TRENCADIS_TEST_ONNX set, their absence is an error. */
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { PEERS_HOME } from "../../bench/contenders.js";

const HOME = join(PEERS_HOME, "onnx");
const load = createRequire(join(HOME, "package.json"));

export const hasRuntimes =
  Boolean(process.env.TRENCADIS_TEST_ONNX) || existsSync(join(HOME, "node_modules/onnxruntime-node"));

const ONE_THREAD = { intraOpNumThreads: 1, interOpNumThreads: 1 };

export function transformersJs() {
  const library = load("@huggingface/transformers");
  library.env.allowRemoteModels = false;
  return library;
}

export const pipeline = (task, folder, dtype = "fp32") =>
  transformersJs().pipeline(task, folder, { dtype, session_options: ONE_THREAD });

const ARRAYS = {
  int64: (values) => BigInt64Array.from(values, BigInt),
  float32: Float32Array.from.bind(Float32Array),
  float64: Float64Array.from.bind(Float64Array),
};

/** Runs a graph in onnxruntime-node on `{ shape, values }` or tensors by name, and gives each output as a flat list. */
export async function runOnnx(file, inputs) {
  const { InferenceSession, Tensor } = load("onnxruntime-node");
  const session = await InferenceSession.create(file, ONE_THREAD);
  const feeds = session.inputMetadata.map(({ name, type }) => {
    const { shape, values = inputs[name].dataSync() } = inputs[name];
    return [name, new Tensor(type, ARRAYS[type]([...values]), shape)];
  });
  const outputs = await session.run(Object.fromEntries(feeds));
  await session.release();
  return Object.fromEntries(Object.entries(outputs).map(([name, { data }]) => [name, [...data]]));
}
