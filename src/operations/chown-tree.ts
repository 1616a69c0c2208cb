// Gives a user the files that it will need after a drop.

import { type Group, resolve, type User } from "../accounts/identity.js";
import type { Identity } from "../model/accounts.js";
import { type CredentialError, checkPath, checkSwitch, type ErrorCode, invalid } from "../model/errors.js";
import { walkAndChown } from "../system/chown.js";
import { system } from "../system/index.js";

/** Options of `chownTree`. */
export type ChownOptions = {
  /** The files' group, instead of the account's. */
  readonly group?: Group | undefined;
  /** Return, with a list in `failed`, if some entries can't be changed. Default: false, which throws. */
  readonly bestEffort?: boolean | undefined;
  /** Paths relative to `path`, with no patterns. Each is left alone with all below it, and isn't read. */
  readonly exclude?: readonly string[] | undefined;
};

/** What `chownTree` did. */
export type ChownResult = {
  /** How many files, folders and links got a new owner or group. */
  readonly changed: number;
  /** The paths that it left alone: other mounts, device nodes, and files that may have a hard link outside. */
  readonly skipped: readonly string[];
  /** The entries that it couldn't change. Without `bestEffort` it is empty, since the call would have thrown. */
  readonly failed: readonly { readonly path: string; readonly code: ErrorCode; readonly message: string }[];
};

function splitExcluded(path: string): string[] {
  const cure = "Pass a path inside the tree, relative to its top.";
  checkPath("path to exclude", path, cure);
  // Loaded here, since it would slow every start.
  const names = process.getBuiltinModule("node:path").normalize(path).split("/");
  if (path.startsWith("/") || names[0] === "..") throw invalid("path to exclude", path, cure);
  return names.filter((name) => name !== "" && name !== ".");
}

function summarize(first: CredentialError, count: number): CredentialError {
  first.message +=
    ` ${count === 1 ? "1 entry" : `${count} entries`} failed, and the walk went on with the rest.` +
    " To start anyway, pass exclude or bestEffort: true.";
  return first;
}

/**
 * Gives a file, a socket or a whole folder to `user`. It is safe on a folder that the user could write to: it
 * follows no link in the tree, and skips other mounts, device nodes and files with a hard link outside. If an
 * entry can't be changed, it changes all the rest and then throws. Linux only.
 */
export function chownTree(path: string, user: User | Identity, options: ChownOptions = {}): ChownResult {
  system();
  checkPath("path", path, "Pass the path of a file or folder. If it comes from the environment, is it set?");
  const owner = resolve(user, options, ["group", "bestEffort", "exclude"]);
  const { bestEffort, exclude = [] } = options;
  checkSwitch("bestEffort", bestEffort);
  if (!Array.isArray(exclude)) throw invalid("exclude", exclude, "Pass an array.");

  const failed: ChownResult["failed"][number][] = [];
  let first: CredentialError | undefined;
  let failures = 0;
  const { changed, skipped } = walkAndChown({
    path,
    owner,
    exclude: Array.from(exclude, splitExcluded),
    onFailure(entry, error) {
      first ??= error;
      failures++;
      if (bestEffort) failed.push(Object.freeze({ path: entry, code: error.code, message: error.message }));
    },
  });
  if (first && !bestEffort) throw summarize(first, failures);
  return Object.freeze({ changed, skipped: Object.freeze(skipped), failed: Object.freeze(failed) });
}
