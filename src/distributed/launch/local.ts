/** Ranks on one machine. The process that the user started is rank 0, and runs its own command line again for the rest. */
import { type ChildProcess, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { closeSync, fstatSync, openSync, readSync, unlinkSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { isMainThread } from "node:worker_threads";
import { UsageError } from "../../support/errors.js";
import { describeFailure, type Failure, firstFailure, RankError, reportFailure } from "../communication/failure.js";
import { rankAddon } from "../communication/rank-addon.js";
import { LAUNCHER_VARIABLES, type Membership, type Placement, printsAllRanks } from "./placement.js";

export const MAX_LOCAL_RANKS = 256;
/** What a started rank inherits besides its standard streams. */
const [MEMORY_DESCRIPTOR, TERMINAL_DESCRIPTOR] = [3, 4];
/** On Windows the shared memory has a name in place of a descriptor, and this variable holds its key. */
const MEMORY_VARIABLE = process.platform === "win32" ? "TRENCADIS_SHARED_MEMORY" : undefined;
/** How long a rank gets to end by itself, in milliseconds. */
const GRACE = 5000;
const LOG_TAIL_BYTES = 2000;

// The program may change these later.
const command = { folder: process.cwd(), flags: [...process.execArgv], words: process.argv.slice(1) };

function commandLine(): string[] {
  const isInline = command.flags.some((flag) => /^(-e|-p|-pe|--eval|--print)(=|$)/.test(flag));
  if (!isMainThread || !(isInline || (command.words[0] ?? "-") !== "-")) {
    throw new UsageError(
      "Several devices run this program once for each rank, which a REPL, piped code or a worker thread cannot do. Run it as a script.",
    );
  }
  const flags = command.flags.filter((flag) => !/^--(inspect|watch)/.test(flag));
  return [...flags, ...(isInline ? ["--"] : []), ...command.words];
}

/** A file that is gone as soon as nobody has it open. */
function openNamelessFile(): number {
  const path = join(tmpdir(), `trencadis-${randomUUID()}.log`);
  const descriptor = openSync(path, "wx+", 0o600);
  unlinkSync(path);
  return descriptor;
}

class StartedRank {
  readonly process: ChildProcess;
  readonly ended: Promise<void>;
  /** How it ended, once it has. */
  ending: string | undefined;
  readonly #log = openNamelessFile();

  constructor(rank: number, size: number, memory: number, words: string[]) {
    const [rankName, sizeName] = LAUNCHER_VARIABLES.trencadis;
    const output = printsAllRanks() ? [1, 2] : (["ignore", this.#log] as const);
    const memoryKey = MEMORY_VARIABLE ? { [MEMORY_VARIABLE]: String(memory) } : {};
    this.process = spawn(process.execPath, words, {
      cwd: command.folder,
      env: { ...process.env, [rankName]: String(rank), [sizeName]: String(size), ...memoryKey },
      stdio: ["ignore", ...output, MEMORY_VARIABLE ? "ignore" : memory, 2],
    });
    this.ended = new Promise((resolve) => {
      const end = (how: string) => {
        this.ending ??= `${how}.${this.#lastWords()}`;
        resolve();
      };
      this.process.once("error", (error) => end(`could not be started (${error.message})`));
      this.process.once("exit", (code, signal) => {
        const hint = signal === "SIGKILL" ? ", as happens when memory runs out" : "";
        end(signal ? `was killed by ${signal}${hint}` : `exited with code ${code}`);
      });
    });
  }

  #lastWords(): string {
    const tail = Buffer.alloc(LOG_TAIL_BYTES);
    const length = readSync(this.#log, tail, 0, tail.length, Math.max(0, fstatSync(this.#log).size - tail.length));
    closeSync(this.#log);
    const text = tail.toString("utf8", 0, length).trim();
    return text && ` Its last output was:\n${text}`;
  }
}

/** Rank 0's side: it starts the other ranks, watches them, and takes them with it. */
export class LocalLauncher implements Membership {
  readonly rank = 0;
  readonly transport = "shared memory";
  readonly #others: StartedRank[];
  #hasEnded = false;

  constructor(
    readonly size: number,
    private readonly timeout: number,
  ) {
    const words = commandLine();
    const memory = rankAddon().createSharedMemory(size);
    rankAddon().joinShared(memory, 0, size);
    this.#others = Array.from({ length: size - 1 }, (_, i) => new StartedRank(i + 1, size, memory, words));
    this.#others.forEach((other, i) => {
      other.process.unref();
      void other.ended.then(() => other.process.exitCode !== 0 && this.#onDeath(i + 1));
    });
    process.once("beforeExit", () => this.#awaitTheOthers());
    process.once("exit", (code) => this.#onExit(code));
  }

  async untilAllHaveJoined(): Promise<void> {
    const deadline = performance.now() + 1000 * this.timeout;
    while (rankAddon().joinedRanks() < this.size) {
      const gone = this.#others.findIndex(({ ending }) => ending !== undefined);
      if (gone >= 0) reportFailure("died", gone + 1);
      const failure = firstFailure();
      if (failure) throw new RankError(await this.describe(failure), failure.rank);
      if (performance.now() > deadline)
        throw new UsageError(`The other ranks did not start within ${this.timeout} s. Raise the strategy's timeout.`);
      await sleep(5);
    }
  }

  /** Only the parent learns how a process died. */
  async describe(failure: Failure): Promise<string> {
    const other = failure.kind === "died" ? this.#others[failure.rank - 1] : undefined;
    other?.process.ref();
    await other?.ended;
    return describeFailure({ ...failure, text: other?.ending ?? failure.text });
  }

  async end(): Promise<void> {
    this.#kill();
    for (const other of this.#others) other.process.ref();
    await Promise.all(this.#others.map(({ ended }) => ended));
  }

  #kill(): void {
    this.#hasEnded = true;
    for (const other of this.#others) other.process.kill("SIGKILL");
  }

  /** The next collective throws. If none comes, the run ends all the same. */
  #onDeath(rank: number): void {
    if (this.#hasEnded) return;
    reportFailure("died", rank);
    setTimeout(() => this.#hasEnded || process.exit(1), GRACE).unref();
  }

  #awaitTheOthers(): void {
    if (this.#hasEnded || process.exitCode || firstFailure()) return;
    rankAddon().leaveRanks();
    for (const other of this.#others) other.process.ref();
    const giveUp = () => {
      reportFailure("stalled", 1 + this.#others.findIndex(({ ending }) => ending === undefined));
      process.exit(1);
    };
    setTimeout(giveUp, Math.min(1000 * this.timeout, 2 ** 31 - 1)).unref();
  }

  #onExit(code: number): void {
    if (this.#hasEnded) return;
    rankAddon().leaveRanks();
    // After process.exit(0), the others may still be on the program's last lines.
    const deadline = performance.now() + (code === 0 ? GRACE : 0);
    while (rankAddon().joinedRanks() > 1 && !firstFailure() && performance.now() < deadline)
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    const failure = firstFailure();
    this.#kill();
    if (!failure) return;
    const text = (failure.kind === "died" && this.#others[failure.rank - 1]?.ending) || failure.text;
    console.error(`error: ${describeFailure({ ...failure, text })}`);
    process.exitCode ||= 1;
  }
}

/** The side of a rank that `LocalLauncher` started. */
export function joinLauncher({ rank, size }: Placement): Membership {
  const launcher = process.ppid;
  rankAddon().joinShared(MEMORY_VARIABLE ? Number(process.env[MEMORY_VARIABLE]) : MEMORY_DESCRIPTOR, rank, size);
  // Rank 0 reports every failure but its own stall or death.
  const reportForLauncher = () => {
    const failure = firstFailure();
    if (failure?.rank !== 0 || failure.witness !== rank || !["stalled", "died"].includes(failure.kind)) return;
    writeSync(TERMINAL_DESCRIPTOR, `error: ${describeFailure(failure)}\n`);
    if (process.ppid === launcher) process.kill(launcher, "SIGKILL");
    process.exit(1);
  };
  process.once("exit", (code) => {
    if (code === 0) rankAddon().leaveRanks();
    else reportForLauncher();
  });
  return { rank, size, transport: "shared memory", end: async () => reportForLauncher() };
}
