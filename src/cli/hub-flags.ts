/** What the commands that take a model's name on the hub share. */
import { Option } from "commander";
import { resolveModel, type ResolveOptions } from "../models/hub/index.js";
import type { Report } from "./output.js";

export const revisionOption = (): Option =>
  new Option("--revision <name>", "The branch, tag or commit of a model from the hub (default: main)");

/** Runs `action` on the folder of a model. For one from the hub, the results name the commit. */
export async function withModelFolder(
  source: string,
  flags: { revision?: string },
  action: (folder: string) => Report | Promise<Report>,
  files?: ResolveOptions["files"],
): Promise<Report> {
  const { folder, revision } = await resolveModel(source, { revision: flags.revision, files });
  const report = await action(folder);
  return revision ? { ...report, fields: { ...report.fields, revision } } : report;
}
