// Resolves a path one name at a time, following only links that nobody but root could have put there.

import { type CredentialError, quote, refusal } from "../../../model/errors.js";
import { toCName, toLatin1, toUtf8 } from "../../libc/latin1.js";
import { errno } from "../../libc/library.js";
import { AT_FDCWD, ELOOP, ENAMETOOLONG, ENOTDIR, O_DIRECTORY } from "../abi/constants.js";
import {
  EMPTY_PATH,
  isSameFile,
  S_IFLNK,
  S_ISVTX,
  S_IWGRP,
  S_IWOTH,
  type Stat,
  typeOf,
} from "../abi/stat.js";
import { readLink } from "../read/links.js";
import { type Entry, type OpenFile, openName, readStat, withDescriptor } from "./files.js";

const MAX_LINKS = 40;
/** Each step holds a descriptor and some stack. A path that the kernel takes has at most half as many. */
const MAX_STEPS = 4096;

export function withName<T>(folder: number, name: string, body: (file: OpenFile) => T): T {
  // Only asking for a directory makes the kernel mount an automount point.
  let fd = openName(folder, toCName(name), O_DIRECTORY);
  if (fd === -1 && errno() === ENOTDIR) fd = openName(folder, toCName(name));
  return withDescriptor(fd, () => body({ fd, stat: readStat(fd) }));
}

const isWritableByOthers = ({ mode }: Stat): boolean => (mode & (S_IWGRP | S_IWOTH)) !== 0;

// Whoever can write to a folder above could have moved this one into place, unless that folder is sticky.
function isPlacedByRoot(folder: OpenFile): boolean {
  return withName(folder.fd, "..", (parent) => {
    const { stat } = parent;
    if (isSameFile(stat, folder.stat)) return true;
    if (stat.uid !== 0 || (isWritableByOthers(stat) && !(stat.mode & S_ISVTX))) return false;
    return isPlacedByRoot(parent);
  });
}

function refuseLink(reason: string): CredentialError {
  return refusal("openat", ELOOP, "would fail", reason);
}

function readTrustedLink(folder: OpenFile, link: OpenFile, name: string): string {
  const isRoots = link.stat.uid === 0 && folder.stat.uid === 0 && !isWritableByOthers(folder.stat);
  if (isRoots && isPlacedByRoot(folder)) return readLink(link.fd, EMPTY_PATH) ?? "";
  throw refuseLink(
    `${quote(toUtf8(name))} is a link that someone other than root could have put there. Pass the real path.`,
  );
}

// An absolute path starts with "/" as a name, and a trailing slash asks for a folder.
function splitPath(path: string): string[] {
  const names = path.split("/").filter(Boolean);
  if (path.startsWith("/")) names.unshift("/");
  if (path.endsWith("/")) names.push(".");
  return names;
}

/** Calls `body` with what `path` leads to, which is no link, as the top of a tree. */
export function withResolved<T>(path: string, body: (top: Entry) => T): T {
  let [links, steps] = [0, 0];
  const step = (folder: OpenFile, [name = "", ...rest]: string[]): T =>
    withName(folder.fd, name, (file) => {
      if (++steps + rest.length > MAX_STEPS)
        throw refusal("openat", ENAMETOOLONG, "would fail", `A path may have ${MAX_STEPS} steps at most.`);
      if (typeOf(file.stat) !== S_IFLNK)
        return rest.length > 0 ? step(file, rest) : body({ ...file, folder, name, path: "", depth: 0 });
      if (++links > MAX_LINKS) throw refuseLink("The path has a loop of links.");
      return step(folder, [...splitPath(readTrustedLink(folder, file, name)), ...rest]);
    });
  return withName(AT_FDCWD, path.startsWith("/") ? "/" : ".", (start) =>
    step(start, splitPath(toLatin1(path))),
  );
}
