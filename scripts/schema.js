// Writes the JSON Schema of recipes from the built package.
import { writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";
import { format, resolveConfig } from "prettier";
import { recipeJsonSchema } from "../dist/src/cli/json-schema.js";

const filepath = fileURLToPath(new URL("../recipes/recipe.schema.json", import.meta.url));
writeFileSync(
  filepath,
  await format(JSON.stringify(recipeJsonSchema()), { ...(await resolveConfig(filepath)), filepath }),
);
