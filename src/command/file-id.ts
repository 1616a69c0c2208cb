// Tells files apart by device and inode.

import { orUndefined } from "../model/errors.js";

const { statSync } = process.getBuiltinModule("node:fs");

/** As stat(1) prints them, for the file that `path` leads to, if any. An inode number can be too large for a double, and Bun reads it as signed. */
export function fileIdOf(path: string): string | undefined {
  const stat = orUndefined(() => statSync(path, { bigint: true }));
  return stat && `${BigInt.asUintN(64, stat.dev)} ${BigInt.asUintN(64, stat.ino)}`;
}
