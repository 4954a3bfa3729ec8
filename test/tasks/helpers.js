import { mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import sharp from "sharp";
import { beforeEach, vi } from "vitest";
import { scratch } from "../cli/folders.js";

export const fixture = (name) => fileURLToPath(new URL(`../fixtures/tasks/${name}`, import.meta.url));
export const EXPECTED = JSON.parse(readFileSync(fixture("expected.json"), "utf8"));

export const lines = (count, line) => Array.from({ length: count }, (_, index) => `${line(index)}\n`).join("");

/** Writes files into a scratch folder, and returns a function that gives a path in it. */
export function files(contents) {
  const folder = scratch(contents);
  return (name = "") => join(folder, name);
}

/** Silences notices and warnings in each test. Returns a function that gives what has been printed. */
export function capturePrinted() {
  let spies;
  beforeEach(() => {
    spies = ["error", "warn"].map((name) => vi.spyOn(console, name).mockImplementation(() => {}));
    return () => spies.forEach((spy) => spy.mockRestore());
  });
  return () => spies.flatMap((spy) => spy.mock.calls).join("\n");
}

const MOODS = { praise: ["good", "fine", "great"], complaint: ["bad", "poor", "awful"] };
const THINGS = ["film", "food", "phone"];

/** Sentences in the tiny BERT's words, each with labels of every kind. */
export const REVIEWS = Array.from({ length: 54 }, (_, index) => {
  const mood = index % 2 === 0 ? "praise" : "complaint";
  const thing = THINGS[Math.floor(index / 6) % 3];
  const body = `the ${thing} was ${"very ".repeat(Math.floor(index / 18))}${MOODS[mood][index % 3]}`;
  return { body, mood, thing, tags: [mood, thing], price: mood === "praise" ? 900.5 : 100.5 };
});

export const TINY_RESNET = {
  model_type: "resnet",
  embedding_size: 4,
  hidden_sizes: [8, 8],
  depths: [1, 1],
  layer_type: "basic",
};

/** A folder of reddish and one of bluish noise, in images of several sizes. */
export async function writePhotos(folder, count) {
  for (const [channel, name] of [
    [0, "red"],
    [2, "blue"],
  ]) {
    mkdirSync(join(folder, name), { recursive: true });
    for (let index = 0; index < count; index++) {
      const raw = { width: 18 + index, height: 20, channels: 3 };
      const noise = (at) => (Math.imul(at + 977 * index, 2654435761) >>> 25) + (at % 3 === channel ? 120 : 0);
      const bytes = Uint8Array.from({ length: raw.width * raw.height * 3 }, (_, at) => noise(at));
      await sharp(bytes, { raw }).toFile(join(folder, name, `${index}.${index % 2 ? "png" : "JPG"}`));
    }
  }
  return folder;
}
