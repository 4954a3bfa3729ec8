import { Registry } from "../support/registry.js";
import { type Accelerator, CPUAccelerator, HPUAccelerator } from "./accelerator.js";

export { Accelerator, CPUAccelerator, HPUAccelerator } from "./accelerator.js";

export const acceleratorRegistry = new Registry<Accelerator>("accelerator");
acceleratorRegistry.register("auto", () => acceleratorRegistry.create("cpu"));
acceleratorRegistry.register("cpu", () => new CPUAccelerator());
acceleratorRegistry.register("hpu", () => new HPUAccelerator());
