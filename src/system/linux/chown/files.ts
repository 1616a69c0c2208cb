// The walk's calls on one open file. Names and paths are in Latin-1 here, which keeps any bytes.

import { mismatch, refusal } from "../../../model/errors.js";
import { toCName } from "../../libc/latin1.js";
import { checked, ENOENT, errno } from "../../libc/library.js";
import type { Owner } from "../../system.js";
import {
  AT_EMPTY_PATH,
  AT_FDCWD,
  AT_NO_AUTOMOUNT,
  AT_SYMLINK_NOFOLLOW,
  EBADF,
  ESTALE,
  O_CLOEXEC,
  O_NOFOLLOW,
  O_PATH,
} from "../abi/constants.js";
import { EMPTY_PATH, fstat, S_IFDIR, type Stat, statAt, statx, typeOf } from "../abi/stat.js";
import { type Argument, libc, trySyscall } from "../abi/syscalls.js";
import { pathOf, procLink } from "../read/links.js";

/** A descriptor, and what the file was like just after it was opened. */
export type OpenFile = { readonly fd: number; readonly stat: Stat };

/** An open file, with the name by which it was found. */
export type Entry = OpenFile & {
  readonly folder: OpenFile;
  readonly name: string;
  /** From the top of the tree: "" for the top itself, and "/a/b" below it. */
  readonly path: string;
  readonly depth: number;
};

const MAX_TRIES = 3;

// statx shows a file's mount from Linux 5.8 on. Old Docker filters refuse the call.
let hasStatx: boolean | undefined;
// gVisor changes the owner of an O_PATH descriptor only by way of /proc, which leads to the same file and no further.
let needsProcToChown = false;

export function readStat(fd: number): Stat {
  const stat = hasStatx === false ? undefined : statx(fd);
  hasStatx ??= stat !== undefined;
  return stat ?? fstat(fd);
}

/** A quick look by name, where the kernel allows it. The name may lead to another file by the next call. */
export function peek(folder: number, name: Argument): Stat | undefined {
  return hasStatx ? statx(folder, name, AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT) : undefined;
}

/** A descriptor for the name itself, even if it is a link, a FIFO or a device. Returns -1 on failure. */
export function openName(folder: number, name: Argument, flags = 0): number {
  return libc().openat(folder, name as Uint8Array, O_PATH | O_NOFOLLOW | O_CLOEXEC | flags);
}

export const meansGone = (number: number | undefined): boolean => number === ENOENT || number === ESTALE;

/** What the name leads to now. Undefined if it is gone. */
export function lookUp(folder: OpenFile, name: string): Stat | undefined {
  const stat = statAt(folder.fd, toCName(name), AT_SYMLINK_NOFOLLOW);
  if (stat || meansGone(errno())) return stat;
  throw refusal("newfstatat", errno());
}

export function withDescriptor<T>(fd: number, body: (fd: number) => T): T {
  checked("openat", fd);
  try {
    return body(fd);
  } finally {
    libc().close(fd);
  }
}

/** What `name` leads to in `folder`. `cName` is the same name, if it is at hand as a C string. */
export function openEntry(folder: Entry, name: string, cName: Argument = toCName(name)): Entry {
  const fd = checked("openat", openName(folder.fd, cName));
  try {
    return { fd, stat: readStat(fd), folder, name, path: `${folder.path}/${name}`, depth: folder.depth + 1 };
  } catch (error) {
    libc().close(fd);
    throw error;
  }
}

export function withEntry<T>(folder: Entry, name: string, body: (entry: Entry) => T): T {
  const entry = openEntry(folder, name);
  return withDescriptor(entry.fd, () => body(entry));
}

export function closeAll(files: readonly OpenFile[]): void {
  const first = files[0]?.fd ?? 0;
  const isRange = files.length > 1 && files.every(({ fd }, index) => fd === first + index);
  if (isRange && trySyscall("close_range", first, first + files.length - 1) === 0) return;
  for (const { fd } of files) libc().close(fd);
}

function chown(fd: number, { uid, gid }: Owner): void {
  if (!needsProcToChown) {
    if (trySyscall("fchownat", fd, EMPTY_PATH, uid, gid, AT_EMPTY_PATH) !== -1) return;
    const number = errno();
    needsProcToChown = number === EBADF && pathOf(fd) !== undefined;
    if (!needsProcToChown) throw refusal("fchownat", number);
  }
  checked("fchownat", trySyscall("fchownat", AT_FDCWD, procLink(fd), uid, gid));
}

/**
 * Changes the owner and group, and reads them back. On FUSE a descriptor can stand for a name, and the read-back may find
 * a new file by that name. So it tries again, unless that file has other links.
 */
export function setOwner(fd: number, owner: Owner): void {
  for (let tries = 1; ; tries++) {
    chown(fd, owner);
    const after = readStat(fd);
    if (after.uid === owner.uid && after.gid === owner.gid) return;
    if (tries < MAX_TRIES && (typeOf(after) === S_IFDIR || after.links <= 1)) continue;
    const advice = "Its filesystem keeps no owners: set uid= and gid= on the mount.";
    throw mismatch("it", `the owner ${after.uid}:${after.gid} after the change`, advice);
  }
}
