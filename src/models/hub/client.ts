/** Requests to the hub: redirects, the token, retries, and what each refusal means. */
import { setTimeout as sleep } from "node:timers/promises";
import { errorCode } from "../../io/files.js";
import { messageOf, UsageError } from "../../support/errors.js";
import { isCommit } from "./names.js";
import { accessToken, endpoint, timeoutMs } from "./settings.js";

const MAX_REDIRECTS = 10;
const ATTEMPTS = 5;
const FIRST_DELAY_MS = 200;
const MAX_DELAY_MS = 30_000;

/** A failure that another attempt may not meet. Its message is a short cause. */
export class TransientError extends Error {
  constructor(
    cause: string,
    readonly retryAfterMs = 0,
  ) {
    super(cause);
  }
}

/** Tries again with growing pauses. Attempts that advance `progress` are not counted. */
export async function withRetries<Result>(action: () => Promise<Result>, progress = () => 0): Promise<Result> {
  for (let failures = 0, furthest = progress(); ; failures++) {
    try {
      return await action();
    } catch (error) {
      if (progress() > furthest) [failures, furthest] = [0, progress()];
      if (!(error instanceof TransientError) || failures + 1 === ATTEMPTS) throw error;
      await sleep(Math.min(Math.max(FIRST_DELAY_MS * 2 ** failures, error.retryAfterMs), MAX_DELAY_MS));
    }
  }
}

export function networkError(error: unknown, signal: AbortSignal): TransientError {
  const cause = (error as Error).cause ?? error;
  return new TransientError(signal.aborted ? "it timed out" : messageOf(cause) || String(errorCode(cause)));
}

export interface RemoteFile {
  file: string;
  commit?: string;
  /** SHA-256 of a large file, or git's SHA-1 of a small one. */
  hash: string;
  size?: number;
}

const isRedirect = (response: Response) =>
  [301, 302, 303, 307, 308].includes(response.status) && response.headers.has("location");

export class HubClient {
  readonly endpoint = endpoint();
  readonly #token = accessToken();

  constructor(readonly name: string) {}

  async #send(url: URL, init: RequestInit & { signal: AbortSignal }, token?: string): Promise<Response> {
    // Sizes and ranges are of the file itself, not of a compressed copy.
    const headers = new Headers({ "user-agent": "trencadis", "accept-encoding": "identity", ...init.headers });
    if (token) headers.set("authorization", `Bearer ${token}`);
    const response = await fetch(url, { ...init, headers, redirect: "manual" }).catch((error: unknown) => {
      throw networkError(error, init.signal);
    });
    if (!response.ok) await response.body?.cancel().catch(() => {});
    return response;
  }

  /** Follows redirects, up to one that `isEnough`. */
  async request(
    revision: string,
    file: string,
    init: RequestInit & { signal: AbortSignal },
    isEnough: (response: Response) => boolean = () => false,
  ): Promise<Response> {
    let url = new URL(`${this.endpoint}/${this.name}/resolve/${encodeURIComponent(revision)}/${file}`);
    const { origin } = url;
    let response = await this.#send(url, init, this.#token);
    for (let hops = 0, isAtHub = true; !isEnough(response) && isRedirect(response); hops++) {
      const location = response.headers.get("location")!;
      if (hops === MAX_REDIRECTS || !URL.canParse(location, url.href))
        throw new UsageError(`${this.endpoint} redirects ${file} of ${this.name} to nowhere. Check HF_ENDPOINT.`);
      url = new URL(location, url);
      isAtHub &&= url.origin === origin;
      response = await this.#send(url, init);
      // A redirect never carries the token. The hub itself may ask for it again, as for a renamed private model.
      if (isAtHub && this.#token && [401, 403].includes(response.status))
        response = await this.#send(url, init, this.#token);
    }
    if (response.status < 500 && ![408, 429].includes(response.status)) return response;
    throw new TransientError(`HTTP ${response.status}`, Number(response.headers.get("retry-after")) * 1000 || 0);
  }

  /** What the hub says of a file, or undefined if the repository lacks it. */
  async describe(revision: string, file: string): Promise<RemoteFile | undefined> {
    const signal = AbortSignal.timeout(timeoutMs("HF_HUB_ETAG_TIMEOUT"));
    let commit = isCommit(revision) ? revision : undefined;
    // The hub redirects a large file to a store whose own etag is not the file's hash.
    const response = await this.request(revision, file, { method: "HEAD", signal }, ({ headers }) => {
      commit ??= headers.get("x-repo-commit") ?? undefined;
      return headers.has("x-linked-etag");
    });
    const { headers, status, ok } = response;
    if (status === 404 && (headers.get("x-error-code") ?? "EntryNotFound") === "EntryNotFound") return undefined;
    if (!ok && !isRedirect(response)) throw this.refusal(response, revision);
    const hash = (headers.get("x-linked-etag") ?? headers.get("etag") ?? "").replace(/^W\/|"/g, "").toLowerCase();
    if (!/^([0-9a-f]{40}|[0-9a-f]{64})$/.test(hash) || !isCommit(commit ?? "")) {
      throw new UsageError(
        `${this.endpoint} gave no valid commit and hash for ${file} of ${this.name}, so it cannot be checked. ` +
          "Check HF_ENDPOINT, and any proxy on the way.",
      );
    }
    const length = ok && !headers.has("content-encoding") ? headers.get("content-length") : null;
    const size = Number(headers.get("x-linked-size") ?? length);
    return { file, commit, hash, size: Number.isSafeInteger(size) && size > 0 ? size : undefined };
  }

  notFound(lacking = ""): UsageError {
    const access = this.#token ? "that your token can read it" : "if it is private, set HF_TOKEN";
    return new UsageError(
      `There is no folder ${this.name}, and ${this.endpoint} has no model of that name${lacking}. Check the spelling, and ${access}.`,
    );
  }

  refusal({ status, headers }: Response, revision: string): UsageError {
    const code = headers.get("x-error-code");
    const page = `${this.endpoint}/${this.name}`;
    if (code === "RevisionNotFound")
      return new UsageError(`${this.name} has no revision "${revision}". Give a branch, a tag or a commit of ${page}.`);
    if (code === "GatedRepo" || (status === 403 && !code)) {
      const fix = this.#token ? "with the account that your HF_TOKEN belongs to" : "then set HF_TOKEN to your token";
      const state = code ? "is gated" : "is gated or forbidden (HTTP 403)";
      return new UsageError(`${this.name} ${state}. Accept its terms at ${page}, ${fix}.`);
    }
    // The hub does not tell a private model from one that does not exist.
    if (status === 401 || status === 404) return this.notFound();
    return new UsageError(`${page} answered with HTTP ${status}. Check the name and HF_ENDPOINT.`);
  }
}
