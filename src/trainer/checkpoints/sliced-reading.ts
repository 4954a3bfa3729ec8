import { layoutsOf } from "../../distributed/tensor-parallel/sharding.js";
import { SliceLayout } from "../../distributed/tensor-parallel/slice-layout.js";
import type { TensorReader } from "../../io/safetensors.js";
import type { Module } from "../../nn/index.js";
import { STATE_PREFIX } from "./state-codec.js";

/** Optimizer state and pending gradients, which are shaped like the parameter that they name. */
const FOR_PARAMETER = new RegExp(`^${STATE_PREFIX}(?:optimizers/0/parameters|gradients/sums)/([^/]+)`);

/** Reads from a checkpoint only this rank's slices of what belongs to a split parameter. */
export function slicedReader(module: Module): TensorReader {
  const layouts = layoutsOf(module);
  const named = [...module.namedParameters(), ...module.namedBuffers()];
  const byName = new Map(named.map(([name, variable]) => [encodeURIComponent(name), layouts.get(variable)]));
  return (file, name) => {
    const layout = byName.get(FOR_PARAMETER.exec(name)?.[1] ?? encodeURIComponent(name));
    return layout instanceof SliceLayout ? layout.read(file, name) : file.read(name);
  };
}
