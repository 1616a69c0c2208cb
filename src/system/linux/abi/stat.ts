// Reads `struct stat` and `struct statx` into one shape.

import { UNKNOWN_ID } from "../../../model/state.js";
import { checkAnswer } from "../../libc/getters.js";
import { checked, cString, errno } from "../../libc/library.js";
import { AT_EMPTY_PATH, IS_ARM64 } from "./constants.js";
import { type Argument, trySyscall } from "./syscalls.js";

export const S_IFMT = 0o170000;
export const S_IFCHR = 0o020000;
export const S_IFDIR = 0o040000;
export const S_IFBLK = 0o060000;
export const S_IFREG = 0o100000;
export const S_IFLNK = 0o120000;
export const S_ISUID = 0o4000;
export const S_ISGID = 0o2000;
export const S_ISVTX = 0o1000;
export const S_IWGRP = 0o020;
export const S_IROTH = 0o004;
export const S_IWOTH = 0o002;

export const STATX_ATTR_IMMUTABLE = 0x10;
export const STATX_ATTR_APPEND = 0x20;
export const STATX_ATTR_AUTOMOUNT = 0x1000;

export const EMPTY_PATH = new Uint8Array(1);

export type Stat = {
  readonly device: number;
  /** The halves of the inode number, which can be too large for one JavaScript number. */
  readonly inodeLow: number;
  readonly inodeHigh: number;
  readonly mode: number;
  readonly links: number;
  readonly uid: number;
  readonly gid: number;
  /** When the file, its links or its names last changed, in seconds and nanoseconds. */
  readonly ctime: number;
  readonly ctimeNs: number;
  /** Only statx gives these two. */
  readonly mount: number | undefined;
  readonly attributes: number;
};

// The fields' places, in 32-bit words. Both architectures are little-endian, so a wide field's low half comes first.
const STAT = IS_ARM64
  ? { dev: 0, ino: 2, mode: 4, nlink: 5, uid: 6, gid: 7, ctime: 26, ctimeNs: 28 }
  : { dev: 0, ino: 2, nlink: 4, mode: 6, uid: 7, gid: 8, ctime: 26, ctimeNs: 28 };
const STATX = {
  mask: 0,
  attributes: 2,
  nlink: 4,
  uid: 5,
  gid: 6,
  mode: 7,
  ino: 8,
  ctime: 24,
  ctimeNs: 26,
  devMajor: 34,
  devMinor: 35,
  mountId: 36,
};

const STATX_TYPE = 0x1;
const STATX_MODE = 0x2;
const STATX_NLINK = 0x4;
const STATX_UID = 0x8;
const STATX_GID = 0x10;
const STATX_CTIME = 0x80;
const STATX_INO = 0x100;
const STATX_MNT_ID = 0x1000;
const WANTED =
  STATX_TYPE | STATX_MODE | STATX_NLINK | STATX_UID | STATX_GID | STATX_CTIME | STATX_INO | STATX_MNT_ID;

const words = new Uint32Array(64);
const word = (index: number): number => words[index] as number;

function decodeStat(call: string): Stat {
  return {
    device: word(STAT.dev),
    inodeLow: word(STAT.ino),
    inodeHigh: word(STAT.ino + 1),
    mode: word(STAT.mode),
    links: word(STAT.nlink),
    uid: checkAnswer(call, word(STAT.uid)),
    gid: word(STAT.gid),
    ctime: word(STAT.ctime),
    ctimeNs: word(STAT.ctimeNs),
    mount: undefined,
    attributes: 0,
  };
}

export function fstat(fd: number): Stat {
  words[STAT.uid] = UNKNOWN_ID;
  checked("fstat", trySyscall("fstat", fd, words));
  return decodeStat("fstat");
}

/** Follows links, unless `flags` say otherwise. Undefined on failure, which leaves errno set. */
export function statAt(directory: number, path: string | Uint8Array, flags = 0): Stat | undefined {
  words[STAT.uid] = UNKNOWN_ID;
  const status = trySyscall(
    "newfstatat",
    directory,
    typeof path === "string" ? cString(path) : path,
    words,
    flags,
  );
  return status === -1 ? undefined : decodeStat("newfstatat");
}

// As `struct stat` has it.
function encodeDevice(major: number, minor: number): number {
  return ((minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12)) >>> 0;
}

/** Undefined if the call fails, or leaves a field out. */
export function statx(
  directory: number,
  name: Argument = EMPTY_PATH,
  flags = AT_EMPTY_PATH,
): Stat | undefined {
  words[STATX.mask] = 0;
  const status = trySyscall("statx", directory, name, flags, WANTED, words);
  if (status === -1 || (word(STATX.mask) & WANTED) !== WANTED) return undefined;
  return {
    device: encodeDevice(word(STATX.devMajor), word(STATX.devMinor)),
    inodeLow: word(STATX.ino),
    inodeHigh: word(STATX.ino + 1),
    // This field has 16 bits.
    mode: word(STATX.mode) & 0xffff,
    links: word(STATX.nlink),
    uid: word(STATX.uid),
    gid: word(STATX.gid),
    ctime: word(STATX.ctime),
    ctimeNs: word(STATX.ctimeNs),
    mount: word(STATX.mountId),
    attributes: word(STATX.attributes),
  };
}

export function typeOf({ mode }: Stat): number {
  return mode & S_IFMT;
}

/** Equal for two names of one file. */
export function fileId({ device, inodeHigh, inodeLow }: Stat): string {
  return `${device}:${inodeHigh}:${inodeLow}`;
}

export function isSameFile(a: Stat, b: Stat | undefined): boolean {
  return a.device === b?.device && a.inodeLow === b.inodeLow && a.inodeHigh === b.inodeHigh;
}

/** The `fileId` of what a path leads to, or an errno. */
export function identify(directory: number, path: string): string | number {
  const stat = statAt(directory, path);
  return stat ? fileId(stat) : errno();
}
