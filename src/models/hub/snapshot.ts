/** Finds a revision's files in the cache, and fetches those that are missing. */
import { existsSync } from "node:fs";
import { fileError } from "../../io/files.js";
import { messageOf, UsageError, warnOnce } from "../../support/errors.js";
import { ModelCache } from "./cache.js";
import { HubClient, TransientError, withRetries, type RemoteFile } from "./client.js";
import { download } from "./download.js";
import { CONFIG, NEEDS, PICKLED_WEIGHTS, shardsOf, type FileSet, type Need } from "./files.js";
import { withLock } from "./lock.js";
import { isCommit } from "./names.js";
import { announce } from "./progress.js";
import { cacheFolder, offlineSwitch } from "./settings.js";

export interface SnapshotRequest {
  name: string;
  revision: string;
  files: FileSet;
}

function isCached(cache: ModelCache, commit: string, { choices }: Need): boolean {
  const file = choices.find((choice) => cache.has(commit, choice));
  return file !== undefined && shardsOf(cache.snapshot(commit), file).every((shard) => cache.has(commit, shard));
}

/** Whether the essential files are there. Python may have filled the cache, and it asks for other optional files. */
export function isUsable(cache: ModelCache, commit: string, files: FileSet): boolean {
  return NEEDS[files].every((need) => !need.essential || isCached(cache, commit, need));
}

/** Whether the hub could add nothing. */
function isComplete(cache: ModelCache, commit: string, files: FileSet): boolean {
  const isSettled = (need: Need) =>
    isCached(cache, commit, need) ||
    (need.unless !== undefined && cache.has(commit, need.unless)) ||
    (!need.essential && need.choices.every((file) => cache.isAbsent(commit, file)));
  return NEEDS[files].every(isSettled);
}

/** The commit, where it is known without the network. Throws if the network is both needed and forbidden. */
export function commitWithoutNetwork({ name, revision, files }: SnapshotRequest): string | undefined {
  const cache = new ModelCache(name);
  const commit = cache.commitOf(revision);
  const offline = offlineSwitch();
  if (!offline) return commit === revision && isComplete(cache, commit, files) ? commit : undefined;
  if (commit && isUsable(cache, commit, files)) return commit;
  const what = revision === "main" ? "model of that name" : `model of that name at revision ${revision}`;
  throw new UsageError(
    `There is no folder ${name}, and the cache ${cacheFolder()} holds no complete ${what}. ` +
      `${offline} forbids downloads: unset it, or give the path of a folder.`,
  );
}

async function currentCommit(hub: HubClient, { revision, files }: SnapshotRequest): Promise<string> {
  // A repository of a tokenizer alone has no config.
  for (const file of files === "tokenizer" ? [CONFIG, "tokenizer_config.json", "tokenizer.json"] : [CONFIG]) {
    const found = await hub.describe(revision, file);
    if (found) return found.commit!;
  }
  throw hub.notFound(` with a ${CONFIG}${revision === "main" ? "" : ` at revision ${revision}`}`);
}

class SnapshotFiller {
  readonly #answers = new Map<string, Promise<RemoteFile | undefined>>();
  #hasAnnounced = false;

  constructor(
    private readonly hub: HubClient,
    private readonly cache: ModelCache,
    private readonly commit: string,
  ) {}

  #describe(file: string): Promise<RemoteFile | undefined> {
    const { hub, commit } = this;
    if (!this.#answers.has(file))
      this.#answers.set(
        file,
        withRetries(() => hub.describe(commit, file)),
      );
    return this.#answers.get(file)!;
  }

  async #choose({ choices, unless, essential }: Need): Promise<string | undefined> {
    if (unless && (await this.#choose({ choices: [unless] }))) return undefined;
    for (const file of choices) {
      if (this.cache.has(this.commit, file)) return file;
      if (!essential && this.cache.isAbsent(this.commit, file)) continue;
      if (await this.#describe(file)) return file;
      this.cache.markAbsent(this.commit, file);
    }
    return undefined;
  }

  async #refuse({ choices, essential }: Need): Promise<never> {
    const { name, endpoint } = this.hub;
    if (essential === "weights" && (await this.#choose({ choices: PICKLED_WEIGHTS }))) {
      throw new UsageError(
        `${name} has its weights only as a pickle (${PICKLED_WEIGHTS[0]}), which can run code and is never read. ` +
          "Choose a model or a revision that has model.safetensors, or convert it in Python with save_pretrained.",
      );
    }
    throw new UsageError(`${name} has no ${essential} that can be read (${choices[0]}). See ${endpoint}/${name}.`);
  }

  async #fetch(file: string): Promise<void> {
    const { hub, cache, commit } = this;
    if (cache.has(commit, file)) return;
    const remote = await this.#describe(file);
    if (!remote) throw new UsageError(`${hub.name} lacks ${file}, which its index of shards lists.`);
    const onWait = () => announce(`Waiting for another process that is downloading ${hub.name}.`);
    await withLock(cache.lockFile, onWait, async () => {
      if (cache.has(commit, file)) return;
      const isNew = !existsSync(cache.blob(remote.hash));
      if (isNew && !this.#hasAnnounced) announce(`Downloading ${hub.name} (${commit.slice(0, 7)}) to ${cacheFolder()}`);
      this.#hasAnnounced ||= isNew;
      if (isNew) await download(hub, commit, remote, cache.blob(remote.hash));
      cache.place(remote.hash, commit, file, { isNew });
    });
  }

  /** Nothing is downloaded until every essential file is known to exist. */
  async fill(needs: Need[]): Promise<void> {
    const chosen = await Promise.all(needs.map((need) => this.#choose(need)));
    const lacking = needs.find((need, at) => need.essential && !chosen[at]);
    if (lacking) await this.#refuse(lacking);
    for (const file of chosen.filter((one) => one !== undefined)) {
      await this.#fetch(file);
      for (const shard of shardsOf(this.cache.snapshot(this.commit), file)) await this.#fetch(shard);
    }
  }
}

function explain(error: unknown, hub: HubClient, cache: ModelCache): unknown {
  if (!(error instanceof TransientError)) return fileError("write", cache.folder, error);
  const hasProxy = (process.env.HTTPS_PROXY || process.env.https_proxy) && !process.env.NODE_USE_ENV_PROXY;
  return new UsageError(
    `There is no folder ${hub.name}, and it could not be downloaded from ${hub.endpoint} (${error.message}). ` +
      "Check the network and run again: a download resumes where it stopped." +
      (hasProxy ? " Node uses HTTPS_PROXY only with NODE_USE_ENV_PROXY=1, from version 24." : ""),
  );
}

/** Makes the cache hold the files of a revision, and returns its commit. */
export async function fetchSnapshot(request: SnapshotRequest): Promise<string> {
  const { name, revision, files } = request;
  const [hub, cache] = [new HubClient(name), new ModelCache(name)];
  const known = cache.commitOf(revision);
  const fallback = known && isUsable(cache, known, files) ? known : undefined;
  let commit: string | undefined;
  try {
    // With a copy at hand, nobody should wait for retries.
    commit = await (fallback ? currentCommit(hub, request) : withRetries(() => currentCommit(hub, request)));
    if (!isComplete(cache, commit, files)) await new SnapshotFiller(hub, cache, commit).fill(NEEDS[files]);
    cache.setCommit(revision, commit);
    return commit;
  } catch (error) {
    // Once the hub has answered, only a lost connection is a reason to settle for what is cached.
    if (!fallback || (commit !== undefined && !(error instanceof TransientError))) throw explain(error, hub, cache);
    const cause = error instanceof TransientError ? messageOf(error) : "the request was refused";
    if (!isCommit(revision))
      warnOnce(`Using the cached ${name} (${fallback.slice(0, 7)}): ${hub.endpoint} could not update it (${cause}).`);
    return fallback;
  }
}
