// Gives a user the files that it will need after a drop.

import { type Group, resolve, type User } from "../accounts/identity.js";
import type { Identity } from "../model/accounts.js";
import { checkPath } from "../model/errors.js";
import { system } from "../system/index.js";
import type { ChownResult } from "../system/system.js";

/** Options of `chownTree`. */
export type ChownOptions = {
  /** The files' group, instead of the account's. */
  readonly group?: Group | undefined;
};

/**
 * Gives a file, a socket or a whole folder to `user`. It is safe on a folder that the user could write to: it
 * follows no link in the tree, and skips other mounts, device nodes and others' files with several links. Linux only.
 */
export function chownTree(path: string, user: User | Identity, options: ChownOptions = {}): ChownResult {
  system();
  checkPath("path", path, "Pass the path of a file or folder. If it comes from the environment, is it set?");
  const { changed, skipped } = system().chownTree(path, resolve(user, options, ["group"]));
  return Object.freeze({ changed, skipped: Object.freeze(skipped) });
}
