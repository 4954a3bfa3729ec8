// Builds the native addon. A failure does not fail an install, since Trencadis also runs without the addon.
import { buildAddon } from "../src/native/build.js";

try {
  await buildAddon();
} catch (error) {
  const isStrict = process.argv.includes("--strict");
  console.error(isStrict ? error.message : `Trencadis could not build its native engine: ${error.message}.`);
  if (isStrict) process.exitCode = 1;
}
