import { Registry } from "../support/registry.js";
import { DDPStrategy, HPUDDPStrategy, HPUParallelStrategy } from "./ddp.js";
import { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
import type { Strategy } from "./strategy.js";

export { DDPStrategy, HPUDDPStrategy, HPUParallelStrategy } from "./ddp.js";
export { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
export { type Gradients, Strategy, type WeightedSum } from "./strategy.js";

export const strategyRegistry = new Registry<Strategy>("strategy");
strategyRegistry.register("auto", () => strategyRegistry.create("single_device"));
strategyRegistry.register("single_device", () => new SingleDeviceStrategy());
strategyRegistry.register("hpu_single", () => new SingleHPUStrategy());
strategyRegistry.register("ddp", () => new DDPStrategy());
strategyRegistry.register("hpu_ddp", () => new HPUDDPStrategy());
strategyRegistry.register("hpu_parallel", () => new HPUParallelStrategy());
