export interface LoggerContext {
  /** The run's folder. */
  logDir: string;
  /** Set when a run resumes. Anything logged at a later step belongs to the interrupted run and will be logged again. */
  resumedAtStep?: number;
}

/** Receives a run's metrics. The Trainer calls `setup` before each stage and `close` after it. */
export abstract class Logger {
  setup(context: LoggerContext): void;
  setup(): void {}

  abstract logMetrics(metrics: Readonly<Record<string, number>>, step: number): void;

  /** Makes everything logged so far durable. */
  flush(): void {}

  close(): void {}
}
