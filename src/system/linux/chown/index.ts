// chownTree on Linux: refuses what it can before any change, runs the walk, and words its failures.

import { CredentialError, invalid, quote, refusal } from "../../../model/errors.js";
import { toLatin1, toUtf8 } from "../../libc/latin1.js";
import { EINVAL, ENOENT } from "../../libc/library.js";
import type { ChownOutcome, ChownRequest } from "../../system.js";
import { AT_FDCWD, ELOOP, ENAMETOOLONG, ENOTDIR } from "../abi/constants.js";
import { isSameFile, S_IFLNK, type Stat, typeOf } from "../abi/stat.js";
import { findUnmapped } from "../read/namespace.js";
import { explainUnmapped } from "../rules/obstacles.js";
import { explain } from "./advice.js";
import { type Entry, withEntry } from "./files.js";
import { withName, withResolved } from "./resolve.js";
import { Walk } from "./walk.js";

/** These mean that the path is wrong, rather than that the volume refuses. */
const BAD_PATH: readonly unknown[] = [ENOENT, ENOTDIR, ELOOP, ENAMETOOLONG];

function passesThroughLink(folder: Entry, [name = "", ...rest]: string[]): boolean {
  if (rest.length === 0) return false;
  try {
    return withEntry(
      folder,
      name,
      (entry) => typeOf(entry.stat) === S_IFLNK || passesThroughLink(entry, rest),
    );
  } catch {
    // The walk won't get past that name either.
    return false;
  }
}

function checkTop(top: Entry, { path, exclude }: ChownRequest): void {
  if (withName(AT_FDCWD, "/", (root) => isSameFile(root.stat, top.stat)))
    throw invalid("path", path, "That is the root directory. Name the folder that the user needs.");
  // The walk follows no link, so it would find what such a path leads to by another name, or not at all.
  const indirect = exclude.find((names) => passesThroughLink(top, names.map(toLatin1)));
  if (indirect)
    throw invalid("path to exclude", indirect.join("/"), "It passes through a link. Pass the real path.");
}

export function chownTree(request: ChownRequest): ChownOutcome {
  const { path, owner, from, exclude, onFailure } = request;
  // Without the lookbehind, a long run of slashes takes quadratic time.
  const show = (below: string): string => (below ? path.replace(/(?<!\/)\/+$/, "") + toUtf8(below) : path);
  const reword = (error: CredentialError, below = "", stat?: Stat): CredentialError => {
    const advice = explain(error.errno, stat);
    error.message =
      `Cannot give ${quote(show(below))} to ${owner.label}: ${error.message} ${advice}`.trimEnd();
    return error;
  };

  for (const kind of ["uid", "gid"] as const) {
    if (findUnmapped(kind, [owner[kind]]) !== undefined)
      throw reword(refusal("fchownat", EINVAL, "would fail", explainUnmapped(kind, owner[kind])));
  }
  const skipped: string[] = [];
  try {
    return withResolved(path, (top) => {
      checkTop(top, request);
      const walk = new Walk(top, {
        owner,
        from,
        excluded: new Set(exclude.map((names) => toLatin1(["", ...names].join("/")))),
        onSkip: (below) => skipped.push(show(below)),
        onFailure: (below, error, stat) => onFailure(show(below), reword(error, below, stat)),
      });
      return { changed: walk.run(), skipped };
    });
  } catch (error) {
    if (!(error instanceof CredentialError) || error.code === "ERR_INVALID_ARGUMENT") throw error;
    if (error.errno === undefined || BAD_PATH.includes(error.errno)) throw reword(error);
    onFailure(path, reword(error));
    return { changed: 0, skipped };
  }
}
