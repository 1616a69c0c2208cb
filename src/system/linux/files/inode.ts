// Opens files without following links, and reads what chownTree has to know of them.

import { unsupported } from "../../../model/errors.js";
import { UNKNOWN_ID } from "../../../model/state.js";
import { checkAnswer } from "../../libc/getters.js";
import { identify } from "../../libc/jail.js";
import { checked, cString, errno } from "../../libc/library.js";
import type { Owner } from "../../system.js";
import {
  AT_EMPTY_PATH,
  AT_FDCWD,
  AT_NO_AUTOMOUNT,
  AT_SYMLINK_NOFOLLOW,
  EBADF,
  O_CLOEXEC,
  O_NOFOLLOW,
  O_PATH,
  STAT_MODE,
  STAT_NLINK,
  STAT_UID,
} from "../constants.js";
import { type Argument, libc, syscall, trySyscall } from "../libc.js";
import { readProcFile } from "../proc/files.js";
import { optionalField } from "../proc/status.js";

export const S_IFMT = 0o170000;
export const S_IFCHR = 0o020000;
export const S_IFDIR = 0o040000;
export const S_IFBLK = 0o060000;
export const S_IFREG = 0o100000;
export const S_IFLNK = 0o120000;

export const EMPTY_PATH = new Uint8Array(1);

export type Inode = {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
  /** The seconds and nanoseconds of the last change to the above, or to the contents. */
  readonly ctime: number;
  readonly ctimeNs: number;
  /** Equal for two files on one mount. */
  readonly mount: number;
};

const STATX_WANTED = 0x109f; // Type, mode, links, uid, gid, ctime and the mount's ID.
const words = new Uint32Array(64);
const link = Buffer.allocUnsafeSlow(4096);

// Linux 5.8 and later. Old Docker filters refuse the call with EPERM.
let hasStatx: boolean | undefined;

const word = (index: number): number => words[index] as number;

function statx(directory: number, name: Argument, flags: number): Inode | undefined {
  words[0] = 0;
  const status = trySyscall("statx", directory, name, flags, STATX_WANTED, words);
  if (status === -1 || (word(0) & STATX_WANTED) !== STATX_WANTED) return undefined;
  return {
    mode: word(7) & 0xffff,
    uid: word(5),
    gid: word(6),
    links: word(4),
    ctime: word(24),
    ctimeNs: word(26),
    mount: word(36),
  };
}

// Device numbers won't do: a bind mount shares its source's, and an overlay has several.
function findMount(fd: number): number {
  const id = optionalField(readProcFile(`/proc/self/fdinfo/${fd}`) ?? "", "mnt_id");
  if (id) return Number(id);
  // gVisor, and Linux before 3.15: the last of the longest mount points that the path starts with.
  const path = `${pathOf(fd)}/`;
  let found = { id: 0, length: -1 };
  for (const line of (readProcFile("/proc/self/mountinfo") ?? "").trim().split("\n")) {
    const [id, , , , escaped = "?"] = line.split(" ");
    const point = escaped
      .replace(/\\(\d{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)))
      .replace(/\/?$/, "/");
    if (path.startsWith(point) && point.length >= found.length)
      found = { id: Number(id), length: point.length };
  }
  if (found.length === -1) throw unsupported("this kernel shows a file's mount only in /proc. Mount /proc.");
  return found.id;
}

export function readInode(fd: number): Inode {
  const inode = hasStatx === false ? undefined : statx(fd, EMPTY_PATH, AT_EMPTY_PATH);
  hasStatx ??= inode !== undefined;
  if (inode) return inode;
  syscall("fstat", fd, words.fill(UNKNOWN_ID));
  const [uid, gid] = [checkAnswer("fstat", word(STAT_UID)), word(STAT_UID + 1)];
  return {
    mode: word(STAT_MODE),
    uid,
    gid,
    links: word(STAT_NLINK),
    ctime: word(26),
    ctimeNs: word(28),
    mount: findMount(fd),
  };
}

/** A quick look by name, where the kernel allows it. The name may lead to another file by the next call. */
export function peekInode(directory: number, name: Argument): Inode | undefined {
  return hasStatx ? statx(directory, name, AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT) : undefined;
}

export function setOwner(fd: number, { uid, gid }: Owner): void {
  let status = trySyscall("fchownat", fd, EMPTY_PATH, uid, gid, AT_EMPTY_PATH);
  // gVisor takes such a descriptor only by way of /proc, which leads to the same file and no further.
  if (status === -1 && errno() === EBADF)
    status = trySyscall("fchownat", AT_FDCWD, cString(`/proc/self/fd/${fd}`), uid, gid);
  checked("fchownat", status);
}

export function pathOf(fd: number): string | undefined {
  return readLink(AT_FDCWD, cString(`/proc/self/fd/${fd}`));
}

/** A descriptor for the name itself, even if it is a link, a FIFO or a device. Returns -1 on failure. */
export function openName(directory: number, name: Argument): number {
  return libc().openat(directory, name as Uint8Array, O_PATH | O_NOFOLLOW | O_CLOEXEC);
}

export function isSameFile(a: number, b: number): boolean {
  const [first, second] = [a, b].map((fd) => identify((into) => syscall("fstat", fd, into)));
  return first === second;
}

/** A link's target as Latin-1, which keeps any bytes. Undefined on failure. */
export function readLink(directory: number, name: Uint8Array): string | undefined {
  const length = trySyscall("readlinkat", directory, name, link, link.length);
  return length > 0 && length < link.length ? link.toString("latin1", 0, length) : undefined;
}

export function withDescriptor<T>(fd: number, body: (fd: number) => T): T {
  try {
    return body(checked("openat", fd));
  } finally {
    if (fd !== -1) libc().close(fd);
  }
}
