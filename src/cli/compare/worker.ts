/** The process of one run: `worker.js recipe.yaml outcome-file`. */
import { writeFileSync } from "node:fs";
import { serialize } from "node:v8";
import { messageOf, UsageError } from "../../support/errors.js";
import { inWordsOf } from "../recipe/build.js";
import { type Recipe, resolveRecipe } from "../recipe/recipe.js";
import { measure, type Measurement } from "./measure.js";

export type Outcome = Measurement | { error: string; isMistake: boolean };

async function run(path: string): Promise<Outcome | undefined> {
  let recipe: Recipe | undefined;
  try {
    return await measure((recipe = await resolveRecipe([{ path }])));
  } catch (error) {
    const isMistake = error instanceof UsageError;
    if (!isMistake) console.error(error);
    // A line of the generated recipe would mean nothing to the user.
    const message = messageOf(error).replace(/^.*?\.variant\.yaml:\d+: /, "");
    return { error: recipe ? inWordsOf(recipe, message) : message, isMistake };
  }
}

const [recipePath, outcomePath] = process.argv.slice(2);
const outcome = await run(recipePath);
if (outcome) writeFileSync(outcomePath, serialize(outcome));
