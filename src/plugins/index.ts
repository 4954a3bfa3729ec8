export { HPUPrecisionPlugin, PrecisionPlugin } from "./precision-plugin.js";
