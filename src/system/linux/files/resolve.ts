// Resolves a path one name at a time, following only links that nobody but root could have put there.

import { quote, refusal } from "../../../model/errors.js";
import { AT_FDCWD, ELOOP } from "../constants.js";
import {
  EMPTY_PATH,
  isSameFile,
  openName,
  readInode,
  readLink,
  S_IFLNK,
  S_IFMT,
  withDescriptor,
} from "./inode.js";

const MAX_LINKS = 40;
const WRITABLE_BY_OTHERS = 0o022;
const STICKY = 0o1000;

const bytes = (name: string): Uint8Array => Buffer.from(`${name}\0`, "latin1");

// Whoever can write to a folder above could have moved this one into place, unless that folder is sticky.
function isRootsAlone(directory: number, isAbove = false): boolean {
  const { uid, mode } = readInode(directory);
  if (uid !== 0 || (mode & WRITABLE_BY_OTHERS && !(isAbove && mode & STICKY))) return false;
  return withDescriptor(
    openName(directory, bytes("..")),
    (parent) => isSameFile(parent, directory) || isRootsAlone(parent, true),
  );
}

function readTrustedLink(directory: number, link: number, name: string): string {
  if (readInode(link).uid === 0 && isRootsAlone(directory)) return readLink(link, EMPTY_PATH) ?? "";
  const shown = quote(Buffer.from(name, "latin1").toString());
  throw refusal(
    "openat",
    ELOOP,
    "would fail",
    `${shown} is a link that someone other than root could have put there. Pass the real path.`,
  );
}

/** `name` is in Latin-1, and `file` is what it led to in `directory`. */
type Found<T> = (directory: number, name: string, file: number) => T;

/** Calls `body` with what `path` leads to, which is no link. */
export function withResolved<T>(path: string, body: Found<T>): T {
  let links = 0;
  // An absolute path starts with "/" as a name, and a trailing slash asks for a folder.
  const split = (text: string): string[] => [
    ...(text.startsWith("/") ? ["/"] : []),
    ...text.split("/").filter(Boolean),
    ...(text.endsWith("/") ? ["."] : []),
  ];

  const step = (directory: number, [name = "", ...rest]: string[]): T =>
    withDescriptor(openName(directory, bytes(name)), (file) => {
      if ((readInode(file).mode & S_IFMT) !== S_IFLNK)
        return rest.length > 0 ? step(file, rest) : body(directory, name, file);
      if (++links > MAX_LINKS) throw refusal("openat", ELOOP, "would fail", "The path has a loop of links.");
      return step(directory, [...split(readTrustedLink(directory, file, name)), ...rest]);
    });
  const names = split(Buffer.from(path).toString("latin1"));
  return withDescriptor(openName(AT_FDCWD, bytes(path.startsWith("/") ? "/" : ".")), (start) =>
    step(start, names),
  );
}
