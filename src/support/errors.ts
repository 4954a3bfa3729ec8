/** A mistake in what the user gave us. The command line prints its message without a stack trace and exits with 2. */
export class UsageError extends Error {
  override name = "UsageError";
}

const warned = new Set<string>();

/** Writes a warning to standard error, once for each distinct message. */
export function warnOnce(message: string): void {
  if (warned.has(message)) return;
  warned.add(message);
  console.warn(`Trencadis warning: ${message}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
