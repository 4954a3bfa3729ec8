import { isSwitchedOn } from "./settings.js";

const ERASE_LINE = "\r\x1b[2K";
const BAR_WIDTH = 20;
const REDRAW_MS = 100;
/** Smaller files arrive before anyone could read about them. */
const SHOWN_FROM_BYTES = 5e6;

const megabytes = (bytes: number) => Math.round(bytes / 1e6).toLocaleString("en-US");

export function announce(text: string): void {
  if (!isSwitchedOn("HF_HUB_DISABLE_PROGRESS_BARS")) process.stderr.write(`${text}\n`);
}

/** A bar on a terminal. A log gets a line for each quarter. */
export class DownloadProgress {
  readonly #isTerminal = process.stderr.isTTY === true && process.env.TERM !== "dumb";
  #first?: { bytes: number; time: number };
  #drawnAt = -Infinity;
  #quarters = 0;

  constructor(
    private readonly file: string,
    private readonly size: number,
  ) {}

  update(bytes: number): void {
    if (this.size < SHOWN_FROM_BYTES || isSwitchedOn("HF_HUB_DISABLE_PROGRESS_BARS")) return;
    const [time, share] = [performance.now(), bytes / this.size];
    this.#first ??= { bytes, time };
    const quarters = Math.floor(share * 4);
    if (this.#isTerminal ? time - this.#drawnAt < REDRAW_MS && share < 1 : quarters <= this.#quarters) return;
    [this.#drawnAt, this.#quarters] = [time, quarters];
    const rate = Math.max(0, bytes - this.#first.bytes) / Math.max(time - this.#first.time, 1) / 1e3;
    const figures = `${Math.floor(share * 100)}%  ${megabytes(bytes)}/${megabytes(this.size)} MB  ${rate.toFixed(1)} MB/s`;
    const bar = "█".repeat(Math.floor(share * BAR_WIDTH)).padEnd(BAR_WIDTH, "░");
    const line = `${this.file} ${bar} ${figures}`.slice(-((process.stderr.columns || 80) - 1));
    process.stderr.write(this.#isTerminal ? ERASE_LINE + line : `${this.file} ${figures}\n`);
  }

  end(): void {
    if (this.#isTerminal && this.#first) process.stderr.write(ERASE_LINE);
  }
}
