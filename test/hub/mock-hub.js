// A hub on the loopback address that answers as the public one does, with a second server as its file store.
import { createHash } from "node:crypto";
import { createServer } from "node:http";

const digest = (kind, ...parts) => parts.reduce((hash, part) => hash.update(part), createHash(kind)).digest("hex");
const isLarge = (file) => /\.(safetensors|bin)$/.test(file);

export const hashOf = (file, bytes) =>
  isLarge(file) ? digest("sha256", bytes) : digest("sha1", `blob ${bytes.length}\0`, bytes);

async function listen(handle) {
  const server = createServer(handle);
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  return { server, address: `http://127.0.0.1:${server.address().port}` };
}

function sendBytes(request, response, bytes, headers = {}) {
  const start = Number(/^bytes=(\d+)-$/.exec(request.headers.range ?? "")?.[1] ?? 0);
  if (start > 0) headers["content-range"] = `bytes ${start}-${bytes.length - 1}/${bytes.length}`;
  response.writeHead(start > 0 ? 206 : 200, { ...headers, "content-length": bytes.length - start });
  response.end(bytes.subarray(start));
}

export class MockHub {
  /** Every request: { at: "hub" or "store", method, file, token, range }. */
  requests = [];
  /** Called first with (entry, response). It returns true if it has answered. */
  intercept;
  #repositories = new Map();
  #stored = new Map();
  #servers;

  static async start() {
    const mock = new MockHub();
    mock.#servers = await Promise.all(["hub", "store"].map((at) => listen((...pair) => mock.#handle(at, ...pair))));
    mock.address = mock.#servers[0].address;
    return mock;
  }

  /** Adds a commit, moves `branch` to it, and returns it. With `token`, the model is gated. */
  publish(name, contents, { branch = "main", token } = {}) {
    const files = new Map(Object.entries(contents).map(([file, data]) => [file, Buffer.from(data)]));
    const commit = digest("sha1", ...[...files].flat());
    const revisions = this.#repositories.get(name)?.revisions ?? new Map();
    for (const revision of [branch, commit]) revisions.set(revision, { commit, files });
    this.#repositories.set(name, { revisions, token });
    return commit;
  }

  /** The files whose contents were sent, in order. */
  get downloads() {
    const isSent = ({ at, method, file }) => method === "GET" && (at === "store" || !isLarge(file));
    return this.requests.filter(isSent).map(({ file }) => file);
  }

  #handle(at, request, response) {
    const { method, url, headers } = request;
    const entry = { at, method, url, file: url.split("/").at(-1), token: headers.authorization, range: headers.range };
    this.requests.push(entry);
    if (this.intercept?.(entry, response)) return;
    if (at === "store") return sendBytes(request, response, this.#stored.get(url), { etag: `"${"0".repeat(64)}"` });
    const refuse = (status, code) => response.writeHead(status, { "x-error-code": code }).end();
    const [, name, revision, file] = /^\/(.+)\/resolve\/([^/]+)\/(.+)$/.exec(url);
    const repository = this.#repositories.get(name);
    if (!repository) return refuse(401, "RepoNotFound");
    if (repository.token && entry.token !== `Bearer ${repository.token}`) return refuse(401, "GatedRepo");
    const { commit, files } = repository.revisions.get(decodeURIComponent(revision)) ?? {};
    if (!commit) return refuse(404, "RevisionNotFound");
    const bytes = files.get(file);
    if (!bytes) return refuse(404, "EntryNotFound");
    const etag = `"${hashOf(file, bytes)}"`;
    if (!isLarge(file)) return sendBytes(request, response, bytes, { etag, "x-repo-commit": commit });
    this.#stored.set(`/${commit}/${file}`, bytes);
    const location = `${this.#servers[1].address}/${commit}/${file}`;
    response.writeHead(302, {
      location,
      "x-repo-commit": commit,
      "x-linked-etag": etag,
      "x-linked-size": bytes.length,
    });
    response.end();
  }

  async close() {
    for (const { server } of this.#servers) {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    }
  }
}

/** The variables that send a process to `hub`, with an empty cache in `home` and nobody's token. */
export const environmentFor = (hub, home) => ({
  HF_ENDPOINT: hub.address,
  HF_HOME: home,
  ...Object.fromEntries(
    "HF_HUB_OFFLINE TRANSFORMERS_OFFLINE HF_HUB_CACHE HUGGINGFACE_HUB_CACHE HF_TOKEN HF_TOKEN_PATH"
      .split(" ")
      .map((name) => [name, ""]),
  ),
});
