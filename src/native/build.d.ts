export function addonPaths(): string[];
/** A script that builds the addon, for callers that cannot wait for a promise. */
export const BUILD_SCRIPT: string;
