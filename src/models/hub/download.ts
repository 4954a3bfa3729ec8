/** Brings one file into the cache: resumed where it stopped, and checked before it gets its name. */
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname } from "node:path";
import { replaceFile } from "../../io/atomic.js";
import { removeFile } from "../../io/remove.js";
import { UsageError } from "../../support/errors.js";
import { networkError, TransientError, withRetries, type HubClient, type RemoteFile } from "./client.js";
import { DownloadProgress } from "./progress.js";
import { timeoutMs } from "./settings.js";

const sizeOf = (path: string) => fs.statSync(path, { throwIfNoEntry: false })?.size ?? 0;

async function hasHash(path: string, expected: string): Promise<boolean> {
  const hash = expected.length === 64 ? createHash("sha256") : createHash("sha1").update(`blob ${sizeOf(path)}\0`);
  for await (const chunk of fs.createReadStream(path, { highWaterMark: 2 ** 22 })) hash.update(chunk as Buffer);
  return hash.digest("hex") === expected;
}

/** Adds to `partial` whatever one request brings. */
async function fetchRest(hub: HubClient, commit: string, { file, size }: RemoteFile, partial: string): Promise<void> {
  const saved = sizeOf(partial);
  if (size !== undefined && saved >= size) return;
  const patience = timeoutMs("HF_HUB_DOWNLOAD_TIMEOUT");
  const controller = new AbortController();
  const { signal } = controller;
  const output = await fs.promises.open(partial, fs.constants.O_WRONLY | fs.constants.O_CREAT);
  const progress = new DownloadProgress(file, size ?? 0);
  let stall = setTimeout(() => controller.abort(), patience);
  try {
    const response = await hub.request(commit, file, { signal, headers: saved ? { range: `bytes=${saved}-` } : {} });
    if (response.status === 416) return;
    if (!response.ok) throw hub.refusal(response, commit);
    // A server may ignore the range, and send the whole file.
    let position = response.status === 206 ? saved : 0;
    const reader = response.body?.getReader();
    while (reader) {
      const { value } = await reader.read().catch((error: unknown) => Promise.reject(networkError(error, signal)));
      // The hash refuses a file that runs on. It must not fill the disk first.
      if (!value || position > (size ?? Infinity)) break;
      // Written by position, so that two writers, should there ever be two, write the same file.
      for (let done = 0; done < value.length;)
        done += fs.writeSync(output.fd, value, done, value.length - done, position + done);
      progress.update(Math.min((position += value.length), size ?? 0));
      clearTimeout(stall);
      stall = setTimeout(() => controller.abort(), patience);
    }
    if (position < (size ?? 0)) throw new TransientError("the connection closed early");
    clearTimeout(stall);
    await output.sync();
  } finally {
    clearTimeout(stall);
    controller.abort();
    progress.end();
    await output.close();
  }
}

export async function download(hub: HubClient, commit: string, remote: RemoteFile, target: string): Promise<void> {
  // Python appends to "<hash>.incomplete" under a lock that Node cannot take.
  const partial = `${target}.trencadis.incomplete`;
  fs.mkdirSync(dirname(target), { recursive: true });
  // The second round starts from nothing, in case what was resumed was damaged.
  for (let round = 0; round < 2; round++) {
    await withRetries(
      () => fetchRest(hub, commit, remote, partial),
      () => sizeOf(partial),
    );
    if (await hasHash(partial, remote.hash)) return replaceFile(partial, target);
    removeFile(partial);
  }
  throw new UsageError(
    `${remote.file} of ${hub.name} arrived twice with the wrong hash, and was discarded. ` +
      "Try again later, and check HF_ENDPOINT and any proxy on the way.",
  );
}
