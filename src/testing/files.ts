// Files and folders, as the test helpers see them.

import type { Files } from "../system/test-seam.js";
import { support } from "../system/test-support.js";

// The modes of `access`.
export const X_OK = 1;
export const W_OK = 2;
export const R_OK = 4;

export const files = (): Files => support().files;

export const workingDirectory = (): string => files().realPath(".") ?? ".";

/** `word` as text for the shell. */
export const inQuotes = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;

/** The folders above `path`, the nearest first. */
export function foldersAbove(path: string): string[] {
  const ends = [...path.matchAll(/\/(?!$)/g)].map(({ index }) => index);
  return ends.map((end) => path.slice(0, end) || "/").reverse();
}
