/** A list of names that is written as text. */
export const words = (text: string): string[] => text.trim().split(/\s+/);
