import { Registry } from "../support/registry.js";
import { DDPStrategy, HPUDDPStrategy, HPUParallelStrategy } from "./ddp.js";
import { DeepSpeedStrategy, HPUDeepSpeedStrategy } from "./deepspeed.js";
import { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
import type { Strategy } from "./strategy.js";
import { TensorParallelStrategy } from "./tensor-parallel.js";

export { DDPStrategy, HPUDDPStrategy, HPUParallelStrategy } from "./ddp.js";
export {
  DeepSpeedPrecisionPlugin,
  DeepSpeedStrategy,
  HPUDeepSpeedPrecisionPlugin,
  HPUDeepSpeedStrategy,
} from "./deepspeed.js";
export { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
export { type Gradients, Strategy, type WeightedSum } from "./strategy.js";
export { TensorParallelStrategy } from "./tensor-parallel.js";

export const strategyRegistry = new Registry<Strategy>("strategy");
strategyRegistry.register("auto", () => strategyRegistry.create("single_device"));
strategyRegistry.register("single_device", () => new SingleDeviceStrategy());
strategyRegistry.register("hpu_single", () => new SingleHPUStrategy());
strategyRegistry.register("ddp", () => new DDPStrategy());
strategyRegistry.register("hpu_ddp", () => new HPUDDPStrategy());
strategyRegistry.register("hpu_parallel", () => new HPUParallelStrategy());
for (const stage of [undefined, 1, 2, 3] as const) {
  const name = stage ? `deepspeed_stage_${stage}` : "deepspeed";
  strategyRegistry.register(name, () => new DeepSpeedStrategy({ stage }));
  strategyRegistry.register(`hpu_${name}`, () => new HPUDeepSpeedStrategy({ stage }));
}
strategyRegistry.register("tensor_parallel", () => new TensorParallelStrategy());
