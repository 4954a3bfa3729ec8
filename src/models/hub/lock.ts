/** Lets one process download while the others wait. Node has no file locks, so this is a file that is kept fresh. */
import * as fs from "node:fs";
import { hostname } from "node:os";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isRunning } from "../../io/atomic.js";
import { errorCode } from "../../io/files.js";
import { removeFile } from "../../io/remove.js";

const POLL_MS = 100;
const REFRESH_MS = 2_000;
const ABANDONED_AFTER_MS = 30_000;

function hasDied(owner: string): boolean {
  const [pid, host] = owner.split(" ");
  return host === hostname() && !isRunning(Number(pid));
}

/** The lock's owner, and a mark that changes for as long as the owner lives. */
function inspect(path: string): { owner: string; mark: string } | undefined {
  try {
    const owner = fs.readFileSync(path, "utf8");
    return { owner, mark: `${owner} ${fs.statSync(path).mtimeMs}` };
  } catch (error) {
    // Windows refuses to open a file that is being deleted.
    if (["ENOENT", "EPERM"].includes(errorCode(error) ?? "")) return undefined;
    throw error;
  }
}

async function acquire(path: string, owner: string, onWait: () => void): Promise<void> {
  fs.mkdirSync(dirname(path), { recursive: true });
  // Age is measured on our own clock, since a shared disk may have another.
  let seen = { mark: "", since: performance.now() };
  for (let tries = 0; ; tries++) {
    try {
      return fs.writeFileSync(path, owner, { flag: "wx" });
    } catch (error) {
      const isBeingDeleted = errorCode(error) === "EPERM" && tries < 10;
      if (errorCode(error) !== "EEXIST" && !isBeingDeleted) throw error;
    }
    const held = inspect(path);
    if (held && held.mark !== seen.mark) seen = { mark: held.mark, since: performance.now() };
    if (held && (hasDied(held.owner) || performance.now() - seen.since > ABANDONED_AFTER_MS)) {
      removeFile(path);
      continue;
    }
    if (tries === 10) onWait();
    await sleep(POLL_MS);
  }
}

export async function withLock<Result>(path: string, onWait: () => void, action: () => Promise<Result>) {
  const owner = `${process.pid} ${hostname()} ${Math.random()}`;
  await acquire(path, owner, onWait);
  const refresh = setInterval(() => fs.utimes(path, new Date(), new Date(), () => {}), REFRESH_MS);
  try {
    return await action();
  } finally {
    clearInterval(refresh);
    if (inspect(path)?.owner === owner) removeFile(path);
  }
}
