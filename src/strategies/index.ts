import { Registry } from "../support/registry.js";
import { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
import type { Strategy } from "./strategy.js";

export { SingleDeviceStrategy, SingleHPUStrategy } from "./single-device.js";
export { type Gradients, Strategy, type WeightedSum } from "./strategy.js";

export const strategyRegistry = new Registry<Strategy>("strategy");
strategyRegistry.register("auto", () => strategyRegistry.create("single_device"));
strategyRegistry.register("single_device", () => new SingleDeviceStrategy());
strategyRegistry.register("hpu_single", () => new SingleHPUStrategy());
