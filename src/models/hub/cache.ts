import * as fs from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { replaceFile, writeFileAtomic } from "../../io/atomic.js";
import { removeFile } from "../../io/remove.js";
import { isCommit } from "./names.js";
import { cacheFolder, isSwitchedOn } from "./settings.js";

const PREFIX = "models--";

function trySymlink(target: string, path: string): boolean {
  if (isSwitchedOn("HF_HUB_DISABLE_SYMLINKS")) return false;
  try {
    fs.symlinkSync(relative(dirname(path), target), path);
    return fs.existsSync(path);
  } catch {
    // Windows lets few users make links, and some file systems have none.
    return false;
  }
}

/**
 * One model's part of the cache, laid out as Python lays it out: `blobs/<hash>` holds the contents,
 * `snapshots/<commit>/<file>` links to them, and `refs/<branch>` holds a commit.
 */
export class ModelCache {
  readonly folder: string;
  readonly lockFile: string;

  constructor(readonly name: string) {
    const key = PREFIX + name.replace("/", "--");
    this.folder = join(cacheFolder(), key);
    this.lockFile = join(cacheFolder(), ".locks", key, "trencadis.lock");
  }

  /** The commit that a revision stood for when it was last downloaded. */
  commitOf(revision: string): string | undefined {
    if (isCommit(revision)) return revision;
    const ref = join(this.folder, "refs", revision);
    const commit = fs.existsSync(ref) && fs.statSync(ref).isFile() ? fs.readFileSync(ref, "utf8").trim() : "";
    return isCommit(commit) ? commit : undefined;
  }

  setCommit(revision: string, commit: string): void {
    if (!isCommit(revision) && this.commitOf(revision) !== commit)
      writeFileAtomic(join(this.folder, "refs", revision), commit);
  }

  snapshot(commit: string, file = ""): string {
    return join(this.folder, "snapshots", commit, file);
  }

  blob(hash: string): string {
    return join(this.folder, "blobs", hash);
  }

  has(commit: string, file: string): boolean {
    return fs.existsSync(this.snapshot(commit, file));
  }

  /** Whether the hub has said that the commit has no such file. */
  isAbsent(commit: string, file: string): boolean {
    return fs.existsSync(join(this.folder, ".no_exist", commit, file));
  }

  markAbsent(commit: string, file: string): void {
    try {
      fs.mkdirSync(join(this.folder, ".no_exist", commit), { recursive: true });
      fs.writeFileSync(join(this.folder, ".no_exist", commit, file), "");
    } catch {
      // The mark only saves a request, and a shared cache may be read-only.
    }
  }

  /** Puts a blob in a snapshot. Without links a new blob moves there, and one that others may link to is copied. */
  place(hash: string, commit: string, file: string, { isNew }: { isNew: boolean }): void {
    const [blob, path] = [this.blob(hash), this.snapshot(commit, file)];
    fs.mkdirSync(dirname(path), { recursive: true });
    removeFile(path);
    if (trySymlink(blob, path)) return;
    const source = isNew ? blob : `${blob}.${process.pid}.incomplete`;
    if (!isNew) fs.copyFileSync(blob, source, fs.constants.COPYFILE_FICLONE);
    replaceFile(source, path);
  }
}

/** The name and commit of a folder that is a snapshot in a cache. */
export function snapshotOrigin(folder: string): { name: string; revision: string } | undefined {
  const snapshots = dirname(resolve(folder));
  const [revision, key] = [basename(resolve(folder)), basename(dirname(snapshots))];
  if (!isCommit(revision) || basename(snapshots) !== "snapshots" || !key.startsWith(PREFIX)) return undefined;
  return { name: key.slice(PREFIX.length).replace("--", "/"), revision };
}
