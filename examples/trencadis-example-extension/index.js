// Trencadis runs this file when an application that depends on this package imports "trencadis".
import * as tf from "@tensorflow/tfjs";
import { copyFileSync, existsSync } from "node:fs";
import { loadavg } from "node:os";
import { Accelerator, acceleratorRegistry, CheckpointIO, pluginRegistry, Strategy, strategyRegistry } from "trencadis";

/** The CPU, with the machine's load among its statistics. */
export class LoadAwareAccelerator extends Accelerator {
  name = "load_aware";

  getDeviceStats() {
    return { ...super.getDeviceStats(), LoadAverage: loadavg()[0] };
  }
}

/** Steps with the sign of each gradient. */
export class SignStrategy extends Strategy {
  name = "sign";

  optimizerStep(optimizer, gradients) {
    const signs = new Map([...gradients].map(([parameter, gradient]) => [parameter, tf.sign(gradient)]));
    optimizer.step(signs);
    tf.dispose([...signs.values()]);
  }
}

/** Keeps the checkpoint that a save replaces. */
export class BackupCheckpointIO extends CheckpointIO {
  saveCheckpoint(checkpoint, path) {
    if (existsSync(path)) copyFileSync(path, `${path}.previous`);
    super.saveCheckpoint(checkpoint, path);
  }
}

acceleratorRegistry.register("load_aware", () => new LoadAwareAccelerator());
strategyRegistry.register("sign", () => new SignStrategy());
pluginRegistry.register("backup", () => new BackupCheckpointIO());

// "trencadis" is the native engine's backend. The others are those of the tfjs-node and tfjs engines.
for (const backendName of ["trencadis", "tensorflow", "cpu"]) {
  tf.registerKernel({
    kernelName: "CubeRoot",
    backendName,
    kernelFunc({ inputs: { x }, backend }) {
      const roots = Float32Array.from(backend.readSync(x.dataId), Math.cbrt);
      return { dataId: backend.write(roots, x.shape, "float32"), shape: x.shape, dtype: "float32" };
    },
  });
}

export const cubeRoot = (x) => tf.engine().runKernel("CubeRoot", { x });
