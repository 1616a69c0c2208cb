// The test helpers' file operations.

import { orUndefined, succeeds } from "../model/errors.js";

// `mock.module` doesn't reach the built-in module, and a later spy doesn't reach functions that were taken at load.
export const {
  accessSync,
  appendFileSync,
  constants,
  fchmodSync,
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmdirSync,
  statSync,
  unlinkSync,
  writeSync,
} = process.getBuiltinModule("node:fs");

const STDERR = 2;

export function canAccess(path: string, mode: number): boolean {
  return succeeds(() => accessSync(path, mode));
}

export function realPath(path: string): string | undefined {
  return orUndefined(() => realpathSync.native(path));
}

export function printError(line: string): void {
  orUndefined(() => writeSync(STDERR, `${line}\n`));
}

/** Removes what it can. It follows no link, and unlike `rmSync` it enters no mount. */
export function removeTree(path: Buffer): void {
  try {
    if (lstatSync(path).isDirectory()) rmdirSync(path);
    else unlinkSync(path);
  } catch (error) {
    // A mount point gives EBUSY, whatever it holds.
    if ((error as NodeJS.ErrnoException).code !== "ENOTEMPTY") return;
    for (const name of orUndefined(() => readdirSync(path, "buffer")) ?? [])
      removeTree(Buffer.concat([path, Buffer.from("/"), name]));
    orUndefined(() => rmdirSync(path));
  }
}
