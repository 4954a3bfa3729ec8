/** Turns what a user calls a model, a folder or a name on the Hugging Face hub, into a folder. */
import { spawnSync } from "node:child_process";
import { existsSync, statSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "#native-build";
import { z } from "zod";
import { messageOf, UsageError } from "../../support/errors.js";
import { parseOptions } from "../../support/options.js";
import { ModelCache, snapshotOrigin } from "./cache.js";
import type { ChildAnswer } from "./child.js";
import { FILE_SETS, type FileSet } from "./files.js";
import { isHubName, isRevision } from "./names.js";
import { commitWithoutNetwork, fetchSnapshot, isUsable, type SnapshotRequest } from "./snapshot.js";

export { isHubName };

/** For the options of a class. Recipes keep a hub name as it is, and record the commit in the class's `revision`. */
export const pretrainedSchema = z
  .string()
  .min(1)
  .meta({ path: true, hub: "all" })
  .describe("A model's name on the Hugging Face hub, or its folder.");

export const revisionSchema = z
  .string()
  .refine(isRevision, "expected a branch, a tag or a commit")
  .describe("The branch, tag or commit of a model from the hub. By default, main.");

const resolveOptions = z.strictObject({
  revision: revisionSchema.optional(),
  files: z.enum(FILE_SETS).default("all"),
});

export type ResolveOptions = z.input<typeof resolveOptions>;

export interface ResolvedModel {
  folder: string;
  /** The model's name on the hub, and the commit of its files. An ordinary folder has neither. */
  name?: string;
  revision?: string;
}

/** The commit that each name last stood for, so that a model and its tokenizer come from the same one. */
const lastCommits = new Map<string, { commit: string; files: FileSet }>();
const keyOf = ({ name, revision }: SnapshotRequest) => `${new ModelCache(name).folder}@${revision}`;

function remember(request: SnapshotRequest, commit: string): ResolvedModel {
  lastCommits.set(keyOf(request), { commit, files: request.files });
  return { folder: new ModelCache(request.name).snapshot(commit), name: request.name, revision: commit };
}

function resolveLocally(source: string, options?: ResolveOptions): ResolvedModel | SnapshotRequest {
  if (typeof source !== "string" || source === "")
    throw new UsageError("Give the path of a model's folder, or its name on the Hugging Face hub.");
  const { revision, files } = parseOptions("resolveModel", resolveOptions, options);
  if (existsSync(source)) {
    const origin = snapshotOrigin(source);
    const isMeant =
      revision === undefined || (origin && new ModelCache(origin.name).commitOf(revision) === origin.revision);
    if (isMeant) return { folder: source, ...origin };
    const kind = statSync(source).isDirectory() ? "folder" : "file";
    throw new UsageError(`${source} is a ${kind} on this machine, and revision is for names on the hub. Remove it.`);
  }
  if (!isHubName(source)) {
    const page = /^https?:\/\/[^/]+\/([^/]+\/[^/?#]+)/.exec(source);
    const fix = page
      ? `Give the model's name alone: ${page[1]}.`
      : "Check the path, or give a hub name such as owner/model.";
    throw new UsageError(`There is no folder ${source}. ${fix}`);
  }
  const request = { name: source, revision: revision ?? "main", files };
  const commit = commitWithoutNetwork(request);
  return commit ? remember(request, commit) : request;
}

/**
 * The folder of a model. A path that exists is returned as it is. A name on the hub is downloaded to the cache that
 * Python uses, unless it is there. `files` can narrow the download to the "tokenizer" or the "config".
 */
export async function resolveModel(nameOrFolder: string, options?: ResolveOptions): Promise<ResolvedModel> {
  const request = resolveLocally(nameOrFolder, options);
  return "folder" in request ? request : remember(request, await fetchSnapshot(request));
}

function fetchInChild(request: SnapshotRequest): string {
  let answer: ChildAnswer;
  try {
    const root = packageRoot();
    if (!root) throw new Error("this bundle cannot find the trencadis package");
    const script = join(root, "dist", "src", "models", "hub", "child.js");
    const { stdout, error, signal } = spawnSync(process.execPath, [script, JSON.stringify(request)], {
      encoding: "utf8",
      env: { ...process.env, ELECTRON_RUN_AS_NODE: "1" },
      stdio: ["ignore", "pipe", "inherit"],
      windowsHide: true,
    });
    if (error || !stdout) throw error ?? new Error(`it was stopped${signal ? ` by ${signal}` : ""}`);
    answer = JSON.parse(stdout.slice(stdout.lastIndexOf("\n"))) as ChildAnswer;
  } catch (error) {
    throw new UsageError(
      `The process that downloads ${request.name} failed: ${messageOf(error).split("\n")[0]}. ` +
        `Run again, or call "await resolveModel(name)" first, which needs no second process.`,
    );
  }
  if ("error" in answer) throw new UsageError(answer.error);
  return answer.commit;
}

/** The same for constructors, which cannot wait. It blocks, and keeps to the commit that this process last resolved. */
export function resolveModelSync(nameOrFolder: string, options?: ResolveOptions): ResolvedModel {
  const request = resolveLocally(nameOrFolder, options);
  if ("folder" in request) return request;
  const last = lastCommits.get(keyOf(request));
  const hasFiles = last && [request.files, "all"].includes(last.files);
  if (hasFiles && isUsable(new ModelCache(request.name), last.commit, request.files))
    return remember({ ...request, files: last.files }, last.commit);
  return remember(request, fetchInChild(request));
}
