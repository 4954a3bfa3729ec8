import { dirname } from "node:path";
import { Llama, UsageError } from "trencadis";
import { expect, test } from "vitest";
import { readDeepSpeedConfig } from "../../src/strategies/deepspeed/config.js";
import { scratchFile } from "../io/scratch.js";

/** Valid JSON that `String` throws on. */
const UNPRINTABLE = { toString: 1 };

async function expectRefusal(name, content, read, message) {
  const reading = (async () => read(scratchFile(name, JSON.stringify(content))))();
  await expect(reading).rejects.toThrow(UsageError);
  await expect(reading).rejects.toThrow(message);
}

const loadFolder = (path) => Llama.fromPretrained(dirname(path));

test("a config.json with an object for an architecture is refused", () =>
  expectRefusal("config.json", { architectures: [UNPRINTABLE] }, loadFolder, /architectures must list the names/));

test("a config.json with an object for a model type is refused", () =>
  expectRefusal("config.json", { model_type: UNPRINTABLE }, loadFolder, /model_type .* is not supported/));

test("a config.json with an object for a quantization method is refused", () =>
  expectRefusal(
    "config.json",
    { quantization_config: { quant_method: UNPRINTABLE } },
    loadFolder,
    /quantization_config is not supported/,
  ));

test("a ds_config.json with an object for an optimizer's type is refused", () =>
  expectRefusal(
    "ds_config.json",
    { optimizer: { type: UNPRINTABLE } },
    readDeepSpeedConfig,
    /only Adam, AdamW and SGD/,
  ));
