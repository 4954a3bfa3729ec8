// Checks that the C++ compiles for Windows and macOS. Nothing is optimized, linked or run, so it is quick.
import { buildObjects } from "../src/native/build.js";
import { targetNamed, zigFor } from "./toolchain.js";

const flags = ["-O0", "-fno-sanitize=undefined", "-Wall", "-Wextra", "-Werror"];

try {
  for (const target of ["win32-x64", "darwin-arm64"].map(targetNamed)) {
    // A file that is compiled for several instruction sets is checked with the first.
    const only = (unit, at, units) => units.findIndex(({ source }) => source === unit.source) === at;
    await buildObjects({ target, compiler: zigFor(target), hasModels: false, flags, only });
  }
} catch (error) {
  console.error(error.log || error.message);
  process.exitCode = 1;
}
