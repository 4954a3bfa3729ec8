export interface Target {
  /** Such as "linux-x64" or "linux-x64-musl". */
  name: string;
}

export function hostTarget(): Target;
export function prebuiltName(target: Target): string;
/** Throws if there is none. */
export function findCompiler(target: Target): unknown;
/** Where a build from source is kept. */
export function addonPaths(): string[];
/** This package's folder, which a bundle may lack. */
export function packageRoot(): string | undefined;
/** A file of this package, or the bundle that holds it. */
export function runningFile(): string;
