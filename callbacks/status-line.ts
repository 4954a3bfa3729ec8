const ERASE_LINE = "\r\x1b[2K";

export const hasTerminal = (): boolean => process.stderr.isTTY === true && process.env.TERM !== "dumb";

/** One column is left free, because some terminals wrap a full line. */
export const terminalWidth = (): number => (process.stderr.columns || 80) - 1;

/** A line on standard error that is redrawn in place, and steps aside when anything else prints to the terminal. */
export class StatusLine {
  private undo: (() => void)[] = [];

  show(text: string): void {
    this.release();
    process.stderr.write(ERASE_LINE + text.slice(0, terminalWidth()));
    this.undo = [process.stdout, process.stderr]
      .filter(({ isTTY }) => isTTY)
      .map((stream) => this.clearBeforeWrites(stream));
  }

  clear(): void {
    if (this.release()) process.stderr.write(ERASE_LINE);
  }

  /** Says whether a line was showing. */
  private release(): boolean {
    const undo = this.undo.splice(0);
    for (const restore of undo) restore();
    return undo.length > 0;
  }

  private clearBeforeWrites(stream: NodeJS.WriteStream): () => void {
    const { write } = stream;
    const intercept = (...parameters: unknown[]): boolean => {
      this.clear();
      return Reflect.apply(write, stream, parameters);
    };
    stream.write = intercept;
    return () => {
      if (stream.write === intercept) stream.write = write;
    };
  }
}
