// Lists a folder that may be removed meanwhile.

import { CredentialError, refusal } from "../../../model/errors.js";
import { checked, clearErrno, cString, ENOENT, errno } from "../../libc/library.js";
import { wallClockMs } from "../abi/clock.js";
import { AT_EMPTY_PATH, AT_STATX_FORCE_SYNC, O_CLOEXEC, O_DIRECTORY } from "../abi/constants.js";
import { DirectoryReader } from "../abi/dirent.js";
import { EMPTY_PATH, fstat, statx } from "../abi/stat.js";
import { libc } from "../abi/syscalls.js";
import { type Entry, meansGone, withDescriptor } from "./files.js";

/** On FUSE, reading a folder can fail because one of its files has just gone. */
const MAX_READS = 100;

/** One for each depth. */
const readers: DirectoryReader[] = [];

// The kernel's cache can show a link count for a folder that FUSE's server no longer has.
function isRemoved(fd: number): boolean {
  clearErrno();
  const stat = statx(fd, EMPTY_PATH, AT_EMPTY_PATH | AT_STATX_FORCE_SYNC);
  return (!stat && meansGone(errno())) || (stat ?? fstat(fd)).links === 0;
}

/** Whether there were more entries. */
function readBatch(reader: DirectoryReader, fd: number): boolean {
  for (let reads = 0; reads < MAX_READS; reads++) {
    const length = reader.readBatch(fd);
    if (length !== -1 || !meansGone(errno())) return checked("getdents64", length) > 0;
    if (isRemoved(fd)) throw refusal("getdents64", ENOENT);
  }
  throw new CredentialError("EIO", "its entries kept vanishing while it was read.");
}

/** Calls `onBatch` with each batch of entries, and a time from before it was read. */
export function listFolder(
  folder: Entry,
  onBatch: (reader: DirectoryReader, listedMs: number) => void,
): void {
  const reader = readers[folder.depth] ?? new DirectoryReader();
  readers[folder.depth] = reader;
  withDescriptor(libc().openat(folder.fd, cString("."), O_DIRECTORY | O_CLOEXEC), (fd) => {
    for (let listedMs = wallClockMs(); readBatch(reader, fd); listedMs = wallClockMs())
      onBatch(reader, listedMs);
  });
}
