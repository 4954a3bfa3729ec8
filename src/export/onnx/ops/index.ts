/** Each kernel's translation is written once, and serves every model that uses the kernel. */
import "./arithmetic.js";
import "./images.js";
import "./layout.js";
import "./transformer.js";

export { TRANSLATIONS } from "./translation.js";
