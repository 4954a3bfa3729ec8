import { isHubName, resolveModel } from "../../models/hub/index.js";
import { UsageError } from "../../support/errors.js";
import type { Recipe } from "./recipe.js";
import { Component, mapResolved, type Options } from "./resolve.js";
import { fieldsOf, hubFilesOf } from "./schema.js";
import { childOf, joinKeys, mistake, snakeCase } from "./setting.js";

function optionsIn(resolved: unknown): Options[] {
  const all: Options[] = [];
  mapResolved(resolved, (found) => {
    const options = found instanceof Component ? found.options : found;
    all.push(options, ...optionsIn(options.values));
  });
  return all;
}

/**
 * Downloads the models that a recipe names, and sets each class's `revision` to the commit that it got.
 * The run's config.yaml then repeats the run, wherever the branch has moved since.
 */
export async function fetchHubModels(recipe: Recipe): Promise<void> {
  for (const { values, schema, setting, key } of optionsIn(recipe)) {
    const fields = schema ? fieldsOf(schema) : {};
    for (const [name, field] of Object.entries(fields)) {
      const [source, files] = [values[name], hubFilesOf(field)];
      if (!files || typeof source !== "string" || !isHubName(source)) continue;
      try {
        const { revision } = await resolveModel(source, { revision: values.revision as string | undefined, files });
        if (revision && "revision" in fields) values.revision = revision;
      } catch (error) {
        if (!(error instanceof UsageError)) throw error;
        throw mistake(childOf(setting, name) ?? setting, joinKeys(key, snakeCase(name)), error.message);
      }
    }
  }
}
